#pragma once

namespace stanch {

/// Other libraries' constructors run before ours, and check mode should see what they allocate. So an allocation that
/// comes first may start the runtime.
void start_early_if_tracking();

}  // namespace stanch
