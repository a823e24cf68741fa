// The heap under random operations, checked against a model.
#include <doctest/doctest.h>

#include <map>
#include <random>
#include <thread>

#include "base/counters.h"
#include "policies/heap/thread_heap.h"
#include "tests/unit/heap_set_up.h"

namespace stanch::test {
namespace {

/// The objects that should be live. Adding one checks that it overlaps no other.
class Model {
 public:
  void add(void* object, size_t size) {
    auto* begin = static_cast<std::byte*>(object);
    const auto after = objects_.lower_bound(begin);
    REQUIRE((begin != nullptr && (after == objects_.end() || begin + size <= after->first)));
    REQUIRE((after == objects_.begin() || std::prev(after)->first + std::prev(after)->second <= begin));
    objects_[begin] = size;
    order_.push_back(begin);
  }

  std::byte* remove_any(std::mt19937_64& random) {
    // Young objects die more often, as in real programs.
    const size_t reach = random() % 2 == 0 ? std::min<size_t>(order_.size(), 20) : order_.size();
    std::swap(order_[order_.size() - 1 - random() % reach], order_.back());
    std::byte* object = order_.back();
    order_.pop_back();
    objects_.erase(object);
    return object;
  }

  [[nodiscard]] bool empty() const { return order_.empty(); }
  [[nodiscard]] const std::map<std::byte*, size_t>& objects() const { return objects_; }

 private:
  std::map<std::byte*, size_t> objects_;
  std::vector<std::byte*> order_;
};

/// With no active span, the bitmaps must say exactly which pages hold live objects.
void check_live_pages(const Model& model) {
  std::map<const Span*, PageSet> expected;
  for (const auto& [object, size] : model.objects()) {
    const Span* span = span_of(object);
    const PageRange pages = PageRange::covering(object, size);
    if (!span->is_large()) expected[span].insert((pages.begin - span->run.range.begin) / kPageSize, pages.pages());
  }
  for (const auto& [span, pages] : expected) REQUIRE(span->live_pages() == pages);
}

TEST_CASE("heap: objects never overlap, and every span is released in the end") {
  set_up();
  std::mt19937_64 random(1);
  for (const size_t request : {8UL, 48UL, 1280UL, 20'480UL, kLargestSlot, 5 * kMiB}) {
    Pool pool(site_class(request), false);
    pool.cursor_index = 1;
    heap->watch(pool);
    std::array<ThreadHeap, 3> threads{};
    Model model;
    for (size_t step = 0; step < (request < kPageSize ? 60'000 : 3000); ++step) {
      ThreadHeap& thread = threads[random() % 8 == 0 ? random() % threads.size() : 0];
      if (model.empty() || random() % 100 < (step / 1000 % 3 == 2 ? 35 : 70)) {
        const size_t size =
            pool.size_class == kLargeClass ? usable_size(kLargestSlot + 1 + random() % request) : request;
        const Allocation fresh = thread.allocate(pool, size, 8);
        model.add(fresh.object, size);
        REQUIRE(object_size(*span_of(fresh.object)) == size);
        REQUIRE((!fresh.zeroed || *static_cast<char*>(fresh.object) == 0));
        *static_cast<char*>(fresh.object) = 1;
      } else {
        std::byte* object = model.remove_any(random);
        if (!thread.try_free(*span_of(object), object)) thread.free(*span_of(object), object);
      }
      if (random() % 5000 == 0) thread.retire_all();
    }
    for (ThreadHeap& thread : threads) thread.retire_all();
    check_live_pages(model);
    while (!model.empty()) {
      std::byte* object = model.remove_any(random);
      threads[0].free(*span_of(object), object);
    }
    REQUIRE((pool.span_bytes == 0 && counter(Counter::kSpanBytes) == 0));
  }
}

TEST_CASE("heap: a consumer's frees reach a producer, whose memory stays bounded") {
  set_up();
  Pool pool(size_class(64), false);
  pool.cursor_index = 1;
  heap->watch(pool);
  constexpr uint64_t kObjects = 500'000;
  std::vector<std::atomic<uint64_t*>> queue(4096);
  uint64_t damaged = 0;
  std::thread consumer([&] {
    const ThreadHeap thread;
    for (uint64_t index = 0; index < kObjects; ++index) {
      uint64_t* object = nullptr;
      while ((object = queue[index % queue.size()].exchange(nullptr)) == nullptr) std::this_thread::yield();
      damaged += *object != index ? 1 : 0;
      thread.free(*span_of(object), object);
    }
  });
  ThreadHeap producer;
  for (uint64_t index = 0; index < kObjects; ++index) {
    while (queue[index % queue.size()].load() != nullptr) std::this_thread::yield();
    queue[index % queue.size()] = new (producer.allocate(pool, 64, 8).object) uint64_t(index);
  }
  consumer.join();
  producer.retire_all();
  CHECK((damaged == 0 && pool.span_bytes == 0 && pool.peak_bytes < 2 * kMiB));
}

TEST_CASE("heap: a mapping in the way is stepped over") {
  set_up();
  std::byte* obstacle =
      sys::map_anonymous(kPageSize, pointer_at(heap_range.base + heap_range.extent + kMiB), MAP_FIXED_NOREPLACE);
  REQUIRE(obstacle != nullptr);
  Pool pool(kLargeClass, false);
  const size_t size = heap_range.extent + 8 * kMiB;
  void* object = heap->allocate_large(pool, size, 8).object;
  CHECK((object > obstacle && may_be_ours(obstacle) && span_of(obstacle) == nullptr));
  heap->free_large(*span_of(object));
}

}  // namespace
}  // namespace stanch::test
