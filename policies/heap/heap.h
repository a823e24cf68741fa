// The age-segregated heap's shared half: where spans come from, where they wait once retired, and how they end.
//
// Threads come here once a span, not once an object (cursor.h). Every method takes the heap's lock itself, so none may
// be called from a signal handler or during a pause.
#pragma once

#include <boost/intrusive/set.hpp>

#include "base/bounded_vector.h"
#include "base/immortal.h"
#include "base/mutex.h"
#include "policies/heap/pool.h"
#include "policies/heap/space.h"
#include "policies/heap/stock.h"

namespace stanch {

/// An object, or null.
struct Allocation {
  void* object = nullptr;
  bool zeroed = false;
};

class Heap {
 public:
  explicit Heap(uint64_t seed) : space_(seed) {}

  // ---- Spans of slots (heap.cpp)

  /// A span for a cursor of `pool`: a roomy one if there is one, or else a new one of `size`.
  /// It sets the cursor's `next_fresh` before another thread can find the cursor, to 0 if the span is new.
  Span* activate(Pool& pool, size_t size, Cursor& cursor, OwnerId owner, uint32_t& next_fresh);
  /// If not `adoptable`, no cursor takes the span up again until the keeper says so.
  void retire(Span& span, bool adoptable = true);

  /// Frees some slots of one word of `span`. It takes the lock only if that leaves the span roomy or empty.
  void free_slots(Span& span, size_t word, uint64_t bits);

  /// Makes the pool's spans age from now on, and starts a new record of its peak.
  void watch(Pool& pool);
  /// If not, no other thread is using the pool.
  bool holds_spans(const Pool& pool);

  /// Exempts the spans that `range` overlaps from every mechanism until they are released.
  struct Exemption {
    bool claimed = false;      ///< The keeper may be working on one of the spans.
    bool holds_slabs = false;  ///< One of the spans holds tracked objects, and was not exempt before.
    bool file_backed = false;  ///< Reliable once the keeper has been outside the gate since this call.
  };
  /// `flag` may name a milder mark than exemption.
  Exemption exempt(PageRange range, std::atomic<bool> Run::*flag = &Run::exempt);
  /// The same for a thread that may be holding the lock already, as in a signal handler.
  static Exemption exempt_unlocked(PageRange range, std::atomic<bool> Run::*flag);

  // ---- Large objects (large_objects.cpp)

  /// `size` is a usable size. The object's first span is span_of(object).
  /// A caller that holds a lock passes `put_off`. If that makes the call fail, it lets go, calls await_stock() and
  /// tries again.
  Allocation allocate_large(Pool& pool, size_t size, size_t alignment, StockWait* put_off = nullptr);
  /// Returns false if no wait was due. The caller must hold no lock, since the keeper may need that before it answers.
  bool await_stock(StockWait& wait);
  /// Changes the usable size without moving the object, if that wastes little and the addresses are free.
  bool resize_large(Span& first, size_t size);
  void reassign_large(Span& first, Pool& pool);
  void free_large(Span& first);
  /// Releases the spare objects that were freed before `time`.
  void trim_spares(Time time);

  // ---- The host's own mappings (mappings.cpp). Every range is whole pages.

  /// Zeroed pages that stand in for a private anonymous mapping, or null.
  std::byte* map(Pool& pool, size_t size);
  /// Takes back either end of the newest small mapping, in place of unmapping it. False if `range` is not that.
  bool trim_newest_mapping(PageRange range);
  /// Call before the host maps something over `range`, and after it has unmapped it. Exempt it first.
  void note_mapped_over(PageRange range);
  void note_unmapped(PageRange range);

  // ---- For other policies, whose objects must lie in the heap's range so that free() knows them for ours (heap.cpp)

  /// Zeroed blocks, or null. `slot_size` is the usable size of a ring's objects.
  Span* lend(size_t size, Span::Use use, void* tenant, size_t slot_size = 0);
  void take_back(Span& span);

  // ---- The stock (stock.cpp). All but the first three are for the keeper.

  /// Where the pool's next span should be born.
  [[nodiscard]] Birth birth_of(const Pool& pool, size_t size) const;
  [[nodiscard]] bool has_supply() const { return stock_.supply.load(std::memory_order_relaxed) != Supply::kNever; }
  void set_supply(Supply supply);
  Demand take_demand();
  /// Wakes the threads that wait for stock.
  void answer_demand(size_t low_mark);
  /// Whole chunks of unused addresses, or an empty range. Pass them to add_to_stock() or return_addresses().
  PageRange take_for_stock(size_t size);
  void add_to_stock(PageRange range, Segment& segment);
  /// Ends an emptied span that still has its shared mapping, zeroed and reserved. False if it must be released instead.
  bool return_to_stock(Span& span);
  /// Takes out part of the stock if it holds more than `kept`, and names its segment. Otherwise that is null.
  std::pair<PageRange, Segment*> take_surplus(size_t kept);
  /// `range` is anonymous memory that reads as zeros.
  void return_addresses(PageRange range);

  // ---- For the keeper (claims.cpp)

  /// Voids the claims and records of any earlier keeper, and calls `found(span, argument)` for each span.
  void attach_keeper(void (*found)(Span&, void*), void* argument);
  void detach_keeper();
  /// Claims the span that has waited longest, if it was due by `time`.
  Span* claim(Time time);
  /// Makes every waiting span due by `time` at the latest.
  void bring_forward(Time time);
  /// Ends a claim. If the span has emptied meanwhile, it stays in the list of emptied spans.
  void give_back(Span& span, Time due, bool adoptable);
  /// A claimed or file-backed span with no objects, which the keeper must then pass to release().
  Span* take_emptied();
  /// Returns the span's memory and addresses. If that fails, it is put off.
  bool release(Span& span);
  /// Puts the span back among the emptied ones.
  void put_off_release(Span& span);
  bool is_file_backed(const std::byte* address);
  bool has_spans_waiting();
  /// Sleeps for `timeout`, or until ring().
  void wait_for_work(Duration timeout);
  void ring();

  /// What the watched pools hold that have not stopped growing.
  size_t growing_bytes();
  /// When a pool that many sites share last grew.
  [[nodiscard]] Time common_pool_grew_at() const { return common_pool_grew_at_.load(std::memory_order_relaxed); }
  /// How much has been taken for spans that age while there was no keeper.
  [[nodiscard]] size_t unattended_bytes() const { return unattended_bytes_.load(std::memory_order_relaxed); }

  // ---- For the keeper, once a scan has found objects lost (lost_objects.cpp). A span that has had a new object since
  // the scan is left alone.

  /// Frees the `slots` of a cyclic pool's span, or its large object.
  void reuse_lost(SpanName name, std::span<const uint64_t> slots);
  /// Leaves the span, or the large object that it begins, unwatched `until` then. False if it is under watch now.
  bool suspect(SpanName name, Time until);
  /// Whether a span that was suspected has had no new object since, and is not under watch.
  bool is_still_suspect(SpanName name);
  /// Ends the objects that overlap `pages`, or the large object, for good.
  void reclaim(SpanName name, const PageSet& pages);
  /// Releases the spans that a cyclic buffer has had no use for since they emptied.
  void trim_buffer(Pool& pool);
  /// Makes a cyclic pool's spans age like any other's.
  void let_buffer_age(Pool& pool);
  /// The bytes of all the slots that cyclic pools have handed out.
  [[nodiscard]] uint64_t cyclic_turnover() const { return cyclic_turnover_.load(std::memory_order_relaxed); }

  /// For the keeper of a debug build, between its steps (invariants.cpp).
  void check_invariants();

  Mutex& mutex() { return mutex_; }

 private:
  struct Due {
    using type = Time;
    type operator()(const Span& span) const { return span.due; }
  };
  using Schedule = boost::intrusive::multiset<
      Span, boost::intrusive::member_hook<Span, decltype(Span::schedule_hook), &Span::schedule_hook>,
      boost::intrusive::key_of_value<Due>>;

  using PoolList = boost::intrusive::list<Pool, boost::intrusive::member_hook<Pool, ListHook, &Pool::size_hook>,
                                          boost::intrusive::constant_time_size<false>>;

  struct Spare {
    Span* first = nullptr;
    Time freed{};
  };

  /// Addresses for new spans, and where they go back to if no span comes of them. `range.begin` is null if there are
  /// none.
  struct Place {
    PageRange range;
    FreeRanges* source = nullptr;
  };

  /// Past the allowance it may wait for the keeper to restock, and lets go of the lock meanwhile. With `put_off`,
  /// it notes that wait there and returns no place.
  Place take_place(const Pool& pool, size_t size, size_t alignment, StockWait* put_off = nullptr) REQUIRES(mutex_);

  Place take_place_at(const Pool& pool, PageRange range) REQUIRES(mutex_);
  void note_taken_from_stock(Birth birth, size_t bytes) REQUIRES(mutex_);
  /// Takes out the part of `ranges` that lies in their highest chunk.
  static PageRange take_highest_part(FreeRanges& ranges);
  Segment*& segment_of_stock(const std::byte* address) REQUIRES(mutex_);
  /// The last step in making a span.
  void note_origin(Span& span, const Place& place) REQUIRES(mutex_);

  template <class Visit>
  void for_each_span(Visit visit) REQUIRES(mutex_) {
    for_each_span_in({pointer_at(heap_range.base), heap_range.extent}, visit);
  }

  void note_watched(Pool& pool) REQUIRES(mutex_);
  Span* find_room(Pool& pool) REQUIRES(mutex_);
  Span* make_span(Pool* pool, PageRange range) REQUIRES(mutex_);
  void move_to_pool(Span& span, Pool* pool) REQUIRES(mutex_);
  void enqueue(Span& span, Time due) REQUIRES(mutex_);
  void enqueue_retired(Span& span) REQUIRES(mutex_);
  void dequeue(Span& span) REQUIRES(mutex_);
  /// Moves a span with no objects to `doomed`, or leaves it for the keeper.
  void dispose(Span& span, SpanList& doomed) REQUIRES(mutex_);
  void review(Span& span);
  void note_handed_out(Span& span, size_t slots, size_t bytes) REQUIRES(mutex_);
  Span* find_at_rest(SpanName name) REQUIRES(mutex_);
  /// Returns the bytes of the objects that were live.
  static size_t mark_freed(Span& span, size_t word, uint64_t bits);
  void end_large(Span& first, SpanList& doomed) REQUIRES(mutex_);
  void release_all(SpanList& doomed);
  void forget(Span& span, FreeRanges& addresses_to) REQUIRES(mutex_);

  bool add_pieces(Pool& pool, const Place& place) REQUIRES(mutex_);
  Span* take_spare(const Pool& pool, size_t size, size_t alignment) REQUIRES(mutex_);
  bool keep_as_spare(Span& first) REQUIRES(mutex_);

  PageRange take_mapped_pieces(Pool& pool, size_t size, size_t alignment) REQUIRES(mutex_);
  std::byte* cut_mapping(Pool& pool, size_t size, size_t alignment) REQUIRES(mutex_);
  void close_open_span(Pool& pool) REQUIRES(mutex_);
  bool ends_newest_mapping(PageRange range) REQUIRES(mutex_);

  Mutex mutex_{LockRank::kHeap};
  Space space_ GUARDED_BY(mutex_);
  Stock stock_;

  std::array<PoolList, kLargeClass + 1> watched_pools_ GUARDED_BY(mutex_);
  Schedule schedule_ GUARDED_BY(mutex_);
  SpanList emptied_ GUARDED_BY(mutex_);
  SpanList unused_ GUARDED_BY(mutex_);
  BoundedVector<Spare, 8> spares_ GUARDED_BY(mutex_);
  size_t emptied_bytes_ GUARDED_BY(mutex_) = 0;
  bool has_keeper_ GUARDED_BY(mutex_) = false;

  uint64_t last_serial_ GUARDED_BY(mutex_) = 0;
  uint64_t bytes_since_ring_ GUARDED_BY(mutex_) = 0;
  std::atomic<uint64_t> cyclic_turnover_{0};
  std::atomic<size_t> unattended_bytes_{0};
  std::atomic<Time> common_pool_grew_at_{Time{}};
  FutexWord bell_{0};
};

inline constinit Immortal<Heap> heap;

}  // namespace stanch
