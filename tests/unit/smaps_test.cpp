// What is read from smaps: the split of a process's memory, and the pages' accessed bits.
#include <doctest/doctest.h>

#include <sstream>
#include <vector>

#include "base/kernel/memory_split.h"
#include "base/kernel/proc.h"
#include "uffd/gate.h"
#include "uffd/referenced.h"

namespace stanch::test {
namespace {

using referenced::Question;

/// Of a process with one mapping, which has grown by a mebibyte each time that it is shown.
std::optional<MemorySplit> split_when_shown(size_t times) {
  constexpr uintptr_t kBegin = 100 * kTiB;
  std::ostringstream text;
  for (size_t size = kMiB; size <= times * kMiB; size += kMiB) {
    text << std::hex << kBegin << '-' << kBegin + size << " rw-p 00000000 00:00 0\n"
         << std::dec << "Anonymous: " << size / kKiB << " kB\nVmFlags: rd wr\n";
  }
  const int file = memfd_create("smaps", 0);
  REQUIRE(write(file, text.str().data(), text.str().size()) == std::ssize(text.str()));
  const std::optional<MemorySplit> split = MemorySplit::read(Text<32>("/proc/self/fd/", file).c_str(), std::nullopt);
  close(file);
  return split;
}

TEST_CASE("smaps: a mapping that is shown again counts once, and one that keeps growing ends the reading") {
  CHECK(split_when_shown(3).value_or(MemorySplit{})[Holder::kMappings] == 3 * kMiB);
  CHECK(!split_when_shown(100));
}

uint64_t reads_so_far() { return proc::number("/proc/thread-self/io", "syscr:").value_or(0); }

TEST_CASE("smaps: neighbours are asked about in one reading, and touches are found with few mappings to spare") {
  constexpr size_t kPages = 1000;
  const Mapping memory = Mapping::anonymous(kPages * kPageSize);
  const PageRange range = memory.range();
  std::vector<Question> questions(kPages);
  for (size_t page = 0; page < kPages; ++page) questions[page].range = range.slice(page, 1);

  const uint64_t before = reads_so_far();
  referenced::ask(questions, 4);
  const uint64_t reads = reads_so_far() - before;
  CHECK((reads > 0 && reads < 100));
  for (const Question& question : questions) REQUIRE(question.answer == Question::Answer::kUntouched);

  questions.resize(40);
  std::erase_if(questions, [&](const Question& each) { return (each.range.begin - range.begin) / kPageSize % 4 == 0; });
  for (size_t index = 0; index < questions.size(); index += 7) *questions[index].range.begin = std::byte{1};
  referenced::ask(questions, 4);
  for (size_t index = 0; index < questions.size(); ++index)
    CHECK(questions[index].answer == (index % 7 == 0 ? Question::Answer::kTouched : Question::Answer::kUntouched));

  gate::close();
  referenced::ask(questions, 4);
  gate::open();
  for (size_t index = 0; index < questions.size(); ++index)
    CHECK(questions[index].answer == (index % 7 == 0 ? Question::Answer::kTouched : Question::Answer::kUnknown));
}

}  // namespace
}  // namespace stanch::test
