#include "uffd/spill/lineage.h"

#include <sys/resource.h>

namespace stanch {
namespace {

/// Each takes a descriptor, and the host's limit on those applies to our table too.
size_t most_tokens() {
  rlimit limit{1024, 1024};
  sys::call(SYS_prlimit64, 0, RLIMIT_NOFILE, nullptr, &limit);
  return std::clamp<rlim_t>(limit.rlim_cur / 8, 8, Lineage::kMostTokens);
}

}  // namespace

Lineage::Lineage() { issue_token(); }

void Lineage::issue_token() {
  file_ = Descriptor(sys::call(SYS_memfd_create, "stanch-lineage", MFD_CLOEXEC | MFD_ALLOW_SEALING));
  // The new token is mapped before the old one goes, so that no fork falls between them.
  mapping_ =
      Mapping(sys::call(SYS_mmap, nullptr, kPageSize, PROT_NONE, MAP_SHARED, file_.get(), 0).pointer(), kPageSize);
  if (!mapping_) unknown_up_to_ = current_;
}

Lineage::Heirs Lineage::find_heirs() {
  Token finished{std::move(file_), current_++};
  issue_token();

  const auto is_held = [](const Token& token) {
    return !sys::call(SYS_fcntl, token.file.get(), F_ADD_SEALS, F_SEAL_WRITE);
  };
  for (size_t index = held_.size(); index-- > 0;) {
    if (!is_held(held_[index])) held_.erase_unordered(held_[index]);
  }
  if (finished.generation > unknown_up_to_ && is_held(finished)) {
    if (held_.size() >= most_tokens()) {
      Token& oldest = *std::ranges::min_element(held_, {}, &Token::generation);
      unknown_up_to_ = std::max(unknown_up_to_, oldest.generation);
      held_.erase_unordered(oldest);
    }
    held_.push_back(std::move(finished));
  }

  Heirs heirs{unknown_up_to_, {}};
  for (const Token& token : held_) heirs.generations.push_back(token.generation);
  return heirs;
}

}  // namespace stanch
