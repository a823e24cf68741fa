#include "uffd/spill/lineage.h"

#include <algorithm>

namespace stanch {

Lineage::Lineage() { issue_token(); }

void Lineage::issue_token() {
  file_ = Descriptor(sys::call(SYS_memfd_create, "stanch-lineage", MFD_CLOEXEC | MFD_ALLOW_SEALING));
  // The new token is mapped before the old one goes, so that no fork falls between them.
  mapping_ =
      Mapping(sys::call(SYS_mmap, nullptr, kPageSize, PROT_NONE, MAP_SHARED, file_.get(), 0).pointer(), kPageSize);
  if (!mapping_) unknown_up_to_ = current_;
}

Lineage::Generation Lineage::oldest_unshared() {
  Token finished{std::move(file_), current_++};
  issue_token();

  const auto is_held = [](const Token& token) {
    return !sys::call(SYS_fcntl, token.file.get(), F_ADD_SEALS, F_SEAL_WRITE);
  };
  for (size_t index = held_.size(); index-- > 0;) {
    if (!is_held(held_[index])) held_.erase_unordered(held_[index]);
  }
  if (finished.generation > unknown_up_to_ && is_held(finished)) {
    if (held_.full()) {
      Token& oldest = *std::ranges::min_element(held_, {}, &Token::generation);
      unknown_up_to_ = std::max(unknown_up_to_, oldest.generation);
      held_.erase_unordered(oldest);
    }
    held_.push_back(std::move(finished));
  }

  Generation newest_shared = unknown_up_to_;
  for (const Token& token : held_) newest_shared = std::max(newest_shared, token.generation);
  return newest_shared + 1;
}

}  // namespace stanch
