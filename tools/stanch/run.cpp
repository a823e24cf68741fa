#include "tools/stanch/run.h"

#include <elf.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <algorithm>
#include <fstream>
#include <iostream>

#include "base/options.h"
#include "base/profile/file.h"
#include "base/profile/verdict.h"
#include "base/text.h"
#include "cpu/basics.h"
#include "tools/stanch/probes.h"

namespace stanch::tools {
namespace {

namespace fs = std::filesystem;

constexpr const char* kLibraryName = "libstanch.so";

void prepend_to_variable(const char* name, const std::string& item) {
  const char* old = getenv(name);
  setenv(name, (old != nullptr && *old != '\0' ? item + ':' + old : item).c_str(), 1);
}

void preload(const fs::path& library) {
  const std::string path = library.string();
  if (path.find_first_of(":;$") != std::string::npos) {
    throw std::runtime_error(
        Line("the loader cannot preload from ", Quoted{path}, ", which contains one of : ; $").c_str());
  }
  // LD_PRELOAD also splits at spaces, but the search path does not.
  const bool has_space = path.find(' ') != std::string::npos;
  if (has_space) prepend_to_variable("LD_LIBRARY_PATH", library.parent_path());
  prepend_to_variable("LD_PRELOAD", has_space ? kLibraryName : path);
}

fs::path find_program(const std::string& name) {
  const char* search = getenv("PATH");
  for (std::string_view rest = search != nullptr ? search : ""; name.find('/') == std::string::npos && !rest.empty();) {
    fs::path candidate = fs::path(take_until(rest, ':')) / name;
    if (access(candidate.c_str(), X_OK) == 0) return candidate;
  }
  return name;
}

template <class T>
bool read_at(std::ifstream& file, uint64_t offset, T& value) {
  return static_cast<bool>(
      file.seekg(static_cast<std::streamoff>(offset)).read(reinterpret_cast<char*>(&value), sizeof value));
}

/// Why the loader will not preload into `program`, or null.
const char* obstacle_to_preloading(const fs::path& program) {
  std::ifstream file(program, std::ios::binary);
  Elf64_Ehdr header{};
  if (!read_at(file, 0, header) || std::memcmp(header.e_ident, ELFMAG, SELFMAG) != 0) return nullptr;
  if (header.e_machine != cpu::kElfMachine) return "is for another kind of processor";

  struct stat status {};
  stat(program.c_str(), &status);
  const bool changes_user = (status.st_mode & S_ISUID) != 0 && status.st_uid != getuid();
  const bool changes_group = (status.st_mode & S_ISGID) != 0 && status.st_gid != getgid();
  const bool gains_capabilities = getuid() != 0 && getxattr(program.c_str(), "security.capability", nullptr, 0) > 0;
  if (changes_user || changes_group || gains_capabilities) return "gains privileges when it starts";

  Elf64_Phdr segment{};
  for (size_t index = 0; index < header.e_phnum && read_at(file, header.e_phoff + index * sizeof segment, segment);
       ++index) {
    if (segment.p_type == PT_INTERP) return nullptr;
  }
  return "is statically linked";
}

}  // namespace

fs::path find_library() {
  const fs::path directory = fs::read_symlink("/proc/self/exe").parent_path();
  for (const fs::path& candidate : {directory / kLibraryName, directory.parent_path() / "lib" / kLibraryName}) {
    if (fs::exists(candidate)) return candidate;
  }
  throw std::runtime_error(
      Line("cannot find ", kLibraryName, " in ", Quoted{directory.string()}, " or in ../lib").c_str());
}

void require_trainable() {
  read_options(options, environ, [](std::string_view) {});
  if (options.profile.empty()) throw std::runtime_error("training needs --profile FILE");
  if (const Finding userfaultfd = probe_userfaultfd(); !userfaultfd.available) {
    std::string text = "training needs userfaultfd: " + userfaultfd.detail +
                       (userfaultfd.remedies.empty() ? "" : "\nTo unlock it, one of:");
    for (const std::string& remedy : userfaultfd.remedies) text += "\n  " + remedy;
    throw std::runtime_error(text);
  }
  profile::Profile profile;
  const fs::path path(options.profile.view());
  profile::Problem problem = fs::exists(path) ? load(path.c_str(), profile) : profile::Problem();
  if (!problem && access(path.parent_path().c_str(), W_OK) != 0)
    problem = profile::Problem(0, "cannot write to its directory: ", Errno{errno});
  if (problem) throw std::runtime_error(problem.in(options.profile.view()).c_str());

  const bool has_pins = std::ranges::count(profile.sites, profile::Policy::kCyclic, &profile::Site::pinned) != 0;
  if (options.cyclic > CyclicRule::kLost || has_pins) {
    std::cerr << "stanch: " << (has_pins ? "a site pinned with \"policy cyclic\"" : "this --cyclic rule")
              << " reuses memory without proof. " << profile::kOverlayRisk << '\n';
  }
}

int run(std::span<char*> command) {
  preload(find_library());
  if (const char* obstacle = obstacle_to_preloading(find_program(command[0]))) {
    std::cerr << Line("stanch: ", Quoted{command[0]}, ' ', obstacle, ", so it runs without the runtime\n").view();
  }
  execvp(command[0], command.data());
  const int error = errno;
  std::cerr << Line("stanch: cannot run ", Quoted{command[0]}, ": ", Errno{error}, '\n').view();
  return error == ENOENT ? kNotFound : kCannotExecute;
}

}  // namespace stanch::tools
