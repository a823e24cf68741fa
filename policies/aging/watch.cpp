#include "policies/aging/watch.h"

#include "policies/aging/fingerprint.h"
#include "uffd/heap_access.h"

namespace stanch {

bool Watch::take_fingerprints() {
  if (own.empty()) return true;
  const Run& run = span.run;
  if (fingerprints == nullptr)
    fingerprints = static_cast<uint32_t*>(arena::allocate(run.range.pages() * sizeof(uint32_t)));
  const gate::Pass pass;
  if (fingerprints == nullptr || !may_read(run, own, pass)) return false;
  own.for_each([&](size_t page) { fingerprints[page] = fingerprint(run.range.page(page)); });

  return true;
}

PageSet Watch::unchanged(const PageSet& pages) const {
  PageSet same;
  if (pages.empty()) return same;
  const gate::Pass pass;
  if (!may_read(span.run, pages, pass)) return same;
  pages.for_each([&](size_t page) {
    if (fingerprint(span.run.range.page(page)) == fingerprints[page]) same.insert(page);
  });
  return same;
}

}  // namespace stanch
