// A set of address ranges that joins neighbours and hands out the best fit. Its owner's lock guards it.
#pragma once

#include <boost/intrusive/set.hpp>

#include "base/pages.h"

namespace stanch {

class FreeRanges {
 public:
  /// `size` is whole blocks, and `alignment` a power of two. Null if nothing fits.
  std::byte* take(size_t size, size_t alignment);
  /// Takes exactly `range`, if all of it is in the set.
  bool take_at(PageRange range);
  void put(PageRange range);

  /// The first address from `address` on that is not in the set.
  std::byte* free_until(std::byte* address);
  /// Empty if the set is.
  [[nodiscard]] PageRange highest() const { return by_address_.empty() ? PageRange() : by_address_.rbegin()->range; }
  [[nodiscard]] size_t bytes() const { return bytes_; }

 private:
  using Hook = boost::intrusive::set_member_hook<boost::intrusive::link_mode<boost::intrusive::normal_link>>;
  struct Gap {
    PageRange range;
    Hook address_hook;
    Hook size_hook;
  };
  struct Address {
    using type = std::byte*;
    type operator()(const Gap& gap) const { return gap.range.begin; }
  };
  struct SizeThenAddress {
    using type = std::pair<size_t, std::byte*>;
    type operator()(const Gap& gap) const { return {gap.range.size, gap.range.begin}; }
  };
  template <Hook Gap::*Member, class Key>
  using Index =
      boost::intrusive::set<Gap, boost::intrusive::member_hook<Gap, Hook, Member>, boost::intrusive::key_of_value<Key>>;

  Gap* gap_at_or_before(std::byte* address);
  void cut(Gap& gap, PageRange range);
  void remove(Gap& gap);

  Index<&Gap::address_hook, Address> by_address_;
  Index<&Gap::size_hook, SizeThenAddress> by_size_;
  size_t bytes_ = 0;
};

}  // namespace stanch
