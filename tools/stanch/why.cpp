#include "tools/stanch/why.h"

#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <iostream>

#include "base/files.h"
#include "tools/stanch/descendants.h"
#include "tools/stanch/run.h"

namespace stanch::tools {
namespace {

namespace fs = std::filesystem;

volatile sig_atomic_t child = 0;

/// What the terminal sends goes to the command as well.
void pass_on(int signal, siginfo_t* info, void* /*context*/) {
  if (child > 0 && info->si_code != SI_KERNEL) kill(child, signal);
}

template <class Body>
int run_child(Body body) {
  child = fork();
  if (child < 0) throw std::system_error(errno, std::generic_category(), "cannot fork");
  if (child == 0) _exit(body());
  int status = 0;
  // Orphans are reaped meanwhile, as init would have done.
  for (int ended = 0; ended != child && (ended >= 0 || errno == EINTR);) ended = waitpid(-1, &status, 0);
  return status;
}

/// The command may drop root, so anyone may add a file, and only we may list them.
fs::path make_directory() {
  std::string path = fs::temp_directory_path() / "stanch-why-XXXXXX";
  if (mkdtemp(path.data()) == nullptr)
    throw std::system_error(errno, std::generic_category(), "cannot make a temporary directory");
  fs::permissions(path,
                  fs::perms::owner_all | fs::perms::sticky_bit | fs::perms::others_write | fs::perms::others_exec);
  return path;
}

}  // namespace

int explain(std::span<char*> command, std::vector<std::string> view_flags) {
  find_library();
  const fs::path directory = make_directory();
  const char* kept = getenv("RUNTIME_TRACE");
  const fs::path kept_path = kept != nullptr ? kept : "";
  setenv("RUNTIME_TRACE", (directory / "%p").c_str(), 1);
  struct sigaction passing {};
  passing.sa_sigaction = pass_on;
  passing.sa_flags = SA_SIGINFO;
  for (const int signal : {SIGTERM, SIGINT, SIGHUP, SIGQUIT, SIGUSR1, SIGUSR2}) {
    if (struct sigaction old{}; sigaction(signal, &passing, &old) == 0 && old.sa_handler == SIG_IGN)
      sigaction(signal, &old, nullptr);
  }
  adopt_orphans();
  const int status = run_child([&] { return run(command); });
  const int first = child;
  child = 0;
  const bool is_for_people = std::ranges::count(view_flags, "--json") == 0;
  const std::vector<int> running = await_descendants(is_for_people);
  for (const int id : running) view_flags.push_back("--running=" + std::to_string(id));

  std::vector<std::string> files;
  for (const fs::directory_entry& entry : fs::directory_iterator(directory)) files.push_back(entry.path());
  std::ranges::sort(files, std::greater{}, [](const std::string& file) { return fs::file_size(file); });
  if (files.empty() && running.empty()) {
    std::cerr << "stanch: there are no findings: the command was killed, or did not run under the runtime\n";
  } else {
    view_flags.insert(view_flags.begin(),
                      {fs::read_symlink("/proc/self/exe").replace_filename("stanch-inspect"), "why"});
    view_flags.insert(view_flags.end(), files.begin(), files.end());
    run_child([&] {
      std::vector<char*> words(view_flags.size() + 1);
      std::ranges::transform(view_flags, words.begin(), [](std::string& word) { return word.data(); });
      dup2(STDERR_FILENO, STDOUT_FILENO);
      execv(words[0], words.data());
      std::perror("stanch: cannot run stanch-inspect");
      return kNotFound;
    });
  }
  std::error_code failure;
  for (const fs::path file : kept_path.empty() ? std::vector<std::string>() : files) {
    const auto id = static_cast<int>(leading_number(file.filename().string()).value_or(0));
    Path name = expand_process_id(kept_path.string(), id);
    if (id != first && kept_path.string().find("%p") == std::string::npos) name << '.' << id;
    fs::copy_file(file, name.c_str(), fs::copy_options::overwrite_existing, failure);
  }
  if (failure) std::cerr << "stanch: cannot keep the findings: " << failure.message() << '\n';
  if (running.empty()) fs::remove_all(directory, failure);
  for (const int id : is_for_people ? running : std::vector<int>()) {
    std::cerr << "stanch: process " << id << " still runs, and is not reported. Once it has ended: stanch-inspect why "
              << directory.string() << "/*\n";
  }
  return WIFSIGNALED(status) ? 128 + WTERMSIG(status) : WEXITSTATUS(status);
}

}  // namespace stanch::tools
