#pragma once

#include "tools/inspect/input/report.h"

#include <functional>

namespace stanch::inspect {

/// `target` is the id of a live process, or else the path of a saved report. Throws a Failure.
Report load_report(const std::string& target);

/// The same for its verdict alone. A live process that does not answer has none.
Member load_member(const std::string& target);

/// Calls `load(target)` for each target and each descendant under Stanch, once each. A target that is not under Stanch
/// is passed over if it has such descendants. So is a descendant for which `load` fails, which is said unless it has
/// ended.
void for_each_member(const std::vector<std::string>& targets, bool with_descendants,
                     const std::function<void(const std::string&)>& load);

/// Of those under Stanch that this user may ask. One that fails to answer is named on standard error.
std::vector<Report> load_every_process();

struct FileKind {
  std::string_view name;
  size_t largest;
  std::string_view magic;  ///< Reading stops early in a file that does not begin with this.
};

/// Throws a Failure.
std::string read_file(const std::string& path, FileKind kind);

struct ProcessAnswer {
  Report process;    ///< What can be seen from outside.
  std::string text;  ///< Empty if the runtime has no thread, and so holds nothing.
};

/// Has the process `target` scan itself for leaks. Throws a Failure.
ProcessAnswer request_scan(const std::string& target);

/// Waits a little for a process that is on its way out. True also if it has not been reaped yet.
bool has_ended(int pid);

}  // namespace stanch::inspect
