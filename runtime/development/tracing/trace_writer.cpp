#include "runtime/development/tracing/trace_writer.h"

#include <sys/resource.h>

#include "base/files.h"
#include "base/log.h"
#include "base/options.h"
#include "runtime/process/process.h"
#include "runtime/profile/builds.h"
#include "runtime/stacks/stacks.h"

namespace stanch {
namespace {

constinit log::Once say_ended;

/// Without %p, the name is the first process's, and others add their id to it.
Path path_for(int process_id) {
  Path path = expand_process_id(options.trace.view(), process_id);
  const bool is_first = !profile::is_helper() && !process::was_forked();
  return is_first || options.trace.view().find("%p") != std::string_view::npos ? path : path << '.' << process_id;
}

}  // namespace

TraceWriter::TraceWriter(int process_id) : path_(path_for(process_id)), limit_(options.trace_limit) {
  if (rlimit most{}; sys::call(SYS_prlimit64, 0, RLIMIT_FSIZE, nullptr, &most))
    limit_ = std::min<uint64_t>(limit_, most.rlim_cur);
  buffer_ << trace::kMagic;
  put(options.mode == Mode::kWhy ? trace::kFindingsVersion : trace::kVersion);
  record(Tag::kProcess, static_cast<uint64_t>(process_id), program_path().view());
}

void TraceWriter::put(uint64_t number) {
  for (; number >= 0x80; number >>= 7) buffer_.push_back(static_cast<char>(number | 0x80));
  buffer_.push_back(static_cast<char>(number));
}

void TraceWriter::define(StackId stack) {
  const auto index = static_cast<size_t>(stack);
  has_events_ = true;
  if (index == 0 || (index >= defined_.size() && !defined_.resize(index + 1)) || std::exchange(defined_[index], true))
    return;
  for (; modules_defined_ < modules.all().size(); ++modules_defined_) {
    const Module& module = *modules.all()[modules_defined_];
    buffer_.push_back(static_cast<char>(Tag::kModule));
    put(module.path().view());
    put(module.build_id.view());
  }
  buffer_.push_back(static_cast<char>(Tag::kStack));
  put(index);
  put(stacks.frames(stack).size());
  for (const CodeAddress frame : stacks.frames(stack)) {
    put(uint64_t{frame.module_number});
    put(uint64_t{frame.offset} << 1 | frame.is_exact);
  }
}

void TraceWriter::note_thread(uintptr_t identity) {
  if (std::exchange(last_thread_, identity) != identity) record(Tag::kThread, static_cast<uint64_t>(sys::thread_id()));
}

void TraceWriter::store(StackId place, uintptr_t address, std::span<const std::byte> bytes) {
  uint64_t word = 0;
  if (bytes.size() == sizeof word) std::memcpy(&word, bytes.data(), sizeof word);
  if (word - address + kGiB < 2 * kGiB)
    return record(Tag::kStoreNear, place, Address{address}, trace::zigzag(static_cast<int64_t>(word - address)));
  for (size_t done = 0; done < bytes.size(); done += kPageSize) {
    record(Tag::kStore, place, Address{address + done},
           std::string_view(reinterpret_cast<const char*>(&bytes[done]), std::min(kPageSize, bytes.size() - done)));
  }
}

int TraceWriter::write_out() {
  const bool is_new = written_ == 0 || !parent_path_.empty();
  // A trace holds the program's data, so it is made anew, and only its owner may read it.
  if (is_new) sys::call(SYS_unlinkat, AT_FDCWD, path_.c_str(), 0);
  const Descriptor file =
      open_named(path_.c_str(), O_WRONLY | O_APPEND | O_NOFOLLOW | (is_new ? O_CREAT | O_EXCL : 0), 0600);
  if (Document start; written_ != 0 && is_new) {
    read_whole(open_named(parent_path_.c_str(), O_RDONLY), written_, start);
    if (const int error = start.size() >= written_ ? write_whole(file, {start.begin(), written_}) : EIO) return error;
  }
  parent_path_ = {};
  return buffer_.failed() ? ENOMEM : write_whole(file, buffer_.view());
}

void TraceWriter::flush() {
  if (is_over_ || buffer_.empty() || !has_events_) return;
  if (written_ + buffer_.size() + kLongestRecord > limit_) {
    say_ended("the trace has reached its limit of ", Bytes{limit_}, ", so it ends here");
    return end(trace::Ending::kAtLimit);
  }
  const int error = write_out();
  written_ += buffer_.size();
  buffer_.clear();
  is_over_ = error != 0;
  if (error != 0) say_ended("cannot write the trace to ", Quoted{path_.view()}, ": ", Errno{error});
}

void TraceWriter::end(trace::Ending ending) {
  if (std::exchange(is_over_, true) || (!has_events_ && (profile::is_helper() || process::was_forked()))) return;
  buffer_.push_back(static_cast<char>(Tag::kEnd));
  put(ending);
  if (const int error = write_out()) say_ended("cannot write the trace to ", Quoted{path_.view()}, ": ", Errno{error});
}

void TraceWriter::reset_in_child() {
  if (parent_path_.empty()) parent_path_ = path_;
  path_ = path_for(sys::process_id());
  record(Tag::kProcess, static_cast<uint64_t>(sys::process_id()), program_path().view());
  has_events_ = false;
}

}  // namespace stanch
