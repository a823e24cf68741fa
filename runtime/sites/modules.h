// The loaded objects that sites' stacks pass through, recorded so that a report can name them after they are unloaded,
// and from a thread that may not ask the loader. The sites' lock guards them.
#pragma once

#include <boost/intrusive/list.hpp>

#include "base/bounded_vector.h"
#include "base/text.h"

namespace stanch {

struct Module : boost::intrusive::list_base_hook<boost::intrusive::link_mode<boost::intrusive::normal_link>> {
  uint32_t index = 0;
  uintptr_t bias = 0;
  Path name;          ///< As the loader has it; empty for the program.
  Text<65> build_id;  ///< In hexadecimal; empty if it has none.

  /// It makes system calls that a filter may punish, so it is not for use inside malloc.
  [[nodiscard]] Path path() const;
};

/// A return address, as it would be with the module loaded at 0.
struct CodeAddress {
  const Module* module = nullptr;
  uintptr_t offset = 0;
};

/// More of a site's stack than its key, from one of its allocations.
using DeepStack = BoundedVector<CodeAddress, 16>;

class Modules {
 public:
  /// `return_address` is on this thread's stack, so its module stays loaded meanwhile.
  CodeAddress locate(uintptr_t return_address);

  [[nodiscard]] const boost::intrusive::list<Module>& all() const { return modules_; }

 private:
  boost::intrusive::list<Module> modules_;
};

}  // namespace stanch
