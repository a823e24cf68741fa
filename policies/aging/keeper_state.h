// What the routes share: the mechanisms, the budget, and the ways in which a watch can end. For the keeper alone.
#pragma once

#include "policies/aging/budget.h"
#include "policies/aging/watch.h"
#include "uffd/merge/frames.h"
#include "uffd/residency.h"
#include "uffd/spill/disk.h"
#include "uffd/survey.h"

namespace stanch {

class KeeperState {
 public:
  KeeperState();

  /// 0 if the budget and its site's history allow a watch on the span now.
  [[nodiscard]] Duration delay_before_watch(const Span& span) const;
  /// Starts a watch on a claimed span, which would cost the host `cost_if_hot` at worst. Null if there is no memory.
  Watch* begin_watch(Span& span, Age::Stage stage, Duration cost_if_hot);

  /// Frees the span's watch, if it has one. It must not be parked.
  void end_watch(Span& span);

  /// Spends from the budget on the span's account.
  void charge(Span& span, Duration cost);

  // Each of these ends the watch, and gives the span back unless it is spilled.

  /// Most of it is in use. Finding that out cost the host `cost`.
  void found_hot(Span& span, Duration cost);
  /// Most of it is stale and has left RAM. The `pages_left` are looked at again later.
  void found_stale(Span& span, size_t pages_left);
  /// Nothing was learnt.
  void postpone(Span& span, Duration delay);

  /// The verdict of a watch for writes: most of the span's pages changed, or most did not.
  static void note_rewritten(Span& span);
  static void note_unwritten(Span& span);
  /// Records how many of the span's pages wait for a pause.
  void note_stranded(Span& span, size_t pages);
  /// Whether no call that the host could make behind libc's back would tell that the span had moved.
  bool may_move_objects_of(const Span& span);
  /// How a span that is about to be written to a segment should map it.
  Sharing sharing_for(const Span& span);
  /// Whether the host may be given shared mappings, as far as it and the options go.
  bool may_share();

  /// Returns the addresses of stock that no span has used, and its blocks of `segment` unless that is null.
  void give_up_stock(PageRange range, Segment* segment);

  /// Records that the span's pages are now in a file.
  void note_spill(Span& span, size_t pages);

  /// Gives back the memory and disk space of pages whose objects have all been freed. For a claimed span.
  void drop_dead_pages(Span& span);

  /// Whether most of the span's memory is shared with a forked process, so that spilling it would free nothing.
  static bool is_shared_with_fork(const Span& span, const Residency& pages);

  /// Whether dense stale pages have nowhere to go but swap.
  [[nodiscard]] bool may_offer_to_swap() const { return survey.has_swap() && !disk.is_accepting(now()); }

  Writer writer;
  Survey survey;
  Disk disk;
  Frames frames;
  PageObserver observer;
  FaultBudget budget;

  /// Every span that has been spilled or merged, claimed or not. The heap leaves such spans for the keeper to release.
  boost::intrusive::list<Span, boost::intrusive::member_hook<Span, ListHook, &Span::sweep_hook>,
                         boost::intrusive::constant_time_size<false>>
      file_backed;
  size_t watches = 0;
  size_t stranded_pages = 0;
  bool host_is_idle = false;
  bool host_is_alone = false;  ///< It has one thread.
  bool relies_on_parking = false;

 private:
  void note_verdict(Pool& pool, bool hot) const;
  /// Hands the span back to the heap. `mostly_in_memory` says that filling its holes would read nothing from disk.
  void give_back(Span& span, Duration delay, bool mostly_in_memory);

  Time next_look_for_pins_{};
};

}  // namespace stanch
