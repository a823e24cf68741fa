// The mappings that the kernel has made for sites that are not promoted. Each is a sample of its site. The sites' lock
// guards it.
#pragma once

#include <boost/intrusive/set.hpp>

#include "runtime/sites/site.h"

namespace stanch {

class KernelMappings {
 public:
  /// Adds `range` to the site's tally. False if there is no room for the record.
  bool add(Site& site, PageRange range);
  /// Takes what `range` covers out of the tallies. A mapping that is cut in two keeps only its longer part.
  void remove(PageRange range);
  /// The site of the first mapping that `range` overlaps, or null.
  Site* site_in(PageRange range);

  // These need no lock.
  [[nodiscard]] uint64_t bytes() const { return bytes_.load(std::memory_order_relaxed); }
  [[nodiscard]] bool empty() const { return bytes() == 0; }

 private:
  struct Record : boost::intrusive::set_base_hook<boost::intrusive::link_mode<boost::intrusive::normal_link>,
                                                  boost::intrusive::optimize_size<true>> {
    Record(Site& site, PageRange range) : site(site), range(range) {}
    Site& site;
    PageRange range;
  };
  struct End {
    using type = std::byte*;
    type operator()(const Record& record) const { return record.range.end(); }
  };

  boost::intrusive::set<Record, boost::intrusive::key_of_value<End>, boost::intrusive::constant_time_size<false>>
      records_;
  size_t count_ = 0;
  std::atomic<uint64_t> bytes_{0};
};

}  // namespace stanch
