#include "runtime/stacks/symbols.h"

#include <sys/wait.h>

#include "base/files.h"
#include "base/kernel/clone.h"
#include "base/spare_stack.h"

namespace stanch {
namespace {

constinit Path helper;

uint64_t key_of(CodeAddress address) { return std::bit_cast<uint64_t>(address); }

void run_helper(const Descriptor& questions, const Descriptor& answers) {
  std::array files{questions.get(), answers.get()};
  const auto start = [](void* argument) {
    auto [input, output] = *static_cast<std::array<int, 2>*>(argument);
    for (int* file : {&input, &output}) *file = static_cast<int>(sys::call(SYS_fcntl, *file, F_DUPFD_CLOEXEC, 3).value);
    const std::array<const char*, 3> words{helper.c_str(), "symbolize", nullptr};
    if (sys::call(SYS_dup3, input, 0, 0) && sys::call(SYS_dup3, output, 1, 0))
      sys::call(SYS_execve, words[0], words.data(), &words.back());
  };
  const Mapping stack = make_spare_stack();
  if (!stack) return;
  const sys::Result child = clone_running(CLONE_VM | CLONE_VFORK | SIGCHLD, stack.range().end(), start, &files);
  if (child) sys::call(SYS_wait4, child.value, nullptr, 0, nullptr);
}

}  // namespace

void Symbols::find_helper() {
  const Module* ours = modules.locate(reinterpret_cast<uintptr_t>(&key_of) + 1).module();
  const Path library = ours != nullptr ? ours->path() : Path();
  const std::string_view directory(library.c_str(), library.view().size() - file_name_of(library.view()).size());
  for (const char* place : {"", "../bin/"}) {
    const Path path(directory, place, "stanch-inspect");
    if (helper.empty() && Descriptor::open(path.c_str(), O_PATH)) helper = path;
  }
}

void Symbols::resolve() {
  std::ranges::sort(wanted_, {}, key_of);
  const auto* end = std::unique(wanted_.begin(), wanted_.end(),
                                [](CodeAddress one, CodeAddress other) { return key_of(one) == key_of(other); });
  wanted_.resize(static_cast<size_t>(end - wanted_.begin()));
  if (helper.empty() || wanted_.empty()) return;

  Document asked;
  const Module* module = nullptr;
  Path path;
  for (const CodeAddress address : wanted_) {
    if (std::exchange(module, address.module()) != module && module != nullptr)
      path = Path(Escaped{module->path().view()});
    asked << Hex{uint64_t{address.offset} + address.is_exact} << ' '
          << (module != nullptr ? module->build_id.view() : "") << ' ' << path.view() << '\n';
  }
  const Descriptor questions(sys::call(SYS_memfd_create, "stanch-questions", MFD_CLOEXEC));
  const Descriptor answers(sys::call(SYS_memfd_create, "stanch-answers", MFD_CLOEXEC));
  if (!answers || write_whole(questions, asked.view()) != 0 || !sys::call(SYS_lseek, questions.get(), 0, SEEK_SET))
    return;
  run_helper(questions, answers);
  if (!sys::call(SYS_lseek, answers.get(), 0, SEEK_SET) || read_whole(answers, kGiB, text_) != 0) return;

  // An empty line ends each answer.
  for (std::string_view rest = text_.view(); rest.find("\n\n") != std::string_view::npos;) {
    answers_.push_back({rest.data(), rest.find("\n\n")});
    rest.remove_prefix(rest.find("\n\n") + 2);
  }
}

std::string_view Symbols::answer_for(CodeAddress address) const {
  const CodeAddress* place = std::ranges::lower_bound(wanted_, key_of(address), {}, key_of);
  const auto index = static_cast<size_t>(place - wanted_.begin());
  return index < std::min(answers_.size(), wanted_.size()) && key_of(*place) == key_of(address) ? answers_[index] : "";
}

}  // namespace stanch
