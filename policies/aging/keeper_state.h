// What the back ends share: the mechanisms, the conditions, and the steps of a span's life cycle. For the keeper alone.
#pragma once

#include "policies/aging/watch.h"
#include "uffd/merge/frames.h"
#include "uffd/residency.h"
#include "uffd/spill/disk.h"
#include "uffd/survey.h"

namespace stanch {

class KeeperState {
 public:
  explicit KeeperState(bool may_park_or_share);

  /// What the rule needs to know of a span, apart from its obstacles.
  static rule::Facts facts_of(const Span& span);

  /// Starts a watch on a claimed span. Null if there is no memory.
  Watch* begin_watch(Span& span);
  /// Counts the watch's anonymous pages as leaving, and its likely cost against its site.
  void commit(Watch& watch, Duration cost_if_in_use);
  /// Frees the span's watch, if it has one. It must not be parked.
  void end_watch(Span& span);
  /// Ends the watch and hands the span back to the heap, until the rule wants another look at it.
  void stay(Span& span, Stay reason);
  /// Ends the watch of a span that has left RAM. If some `pages_left` have not, it stays for another look.
  void settle(Span& span, size_t pages_left);
  void charge(Span& span, Duration cost) const;

  /// Ends the span's shared mapping, and sets headroom aside for the copies that the host will make. False if it
  /// cannot.
  bool make_private(Span& span);
  /// The same for every span in `range`, with nothing set aside.
  bool make_private(PageRange range);
  /// Gives the process its own copy of each live page of a span that maps a segment privately.
  void copy_in(Span& span);
  /// Records how many of a file-backed span's pages are private copies.
  void note_copies(Span& span, size_t pages);
  /// Records how many of the span's pages wait for a pause.
  void note_stranded(Span& span, size_t pages);
  /// Records that `pages` of the span are now in a file.
  void note_spill(Span& span, size_t pages);
  /// Takes an emptied span, which has no watch, out of every total.
  void forget(Span& span);

  /// False if the host has code that bypasses libc with a call that would fail, or lose data, on this span once it has
  /// moved.
  bool may_move_objects_of(const Span& span);
  /// How a span that is about to be written to a segment should map it.
  Sharing sharing_for(const Span& span);
  /// Whether the host may be given shared mappings, as far as it and the options go.
  bool may_share();
  /// Gives back the memory and disk space of pages whose objects have all been freed. For a claimed span.
  void drop_dead_pages(Span& span);
  /// Where the span's pages are. Those that it shares with children count as its own if it will outlast them.
  std::optional<Residency> look(Span& span) const;
  /// Whether its site has grown, and the process has forked again, since a child first shared the span. Such a parent
  /// replaces its workers, and the pages leave RAM with the last of the old ones.
  [[nodiscard]] bool outlasts_children(const Span& span) const;
  /// Whether most of the span's memory is shared with a forked process, so that spilling it would free nothing.
  static bool is_shared_with_fork(const Span& span, const Residency& pages);
  /// Whether dense stale pages have nowhere to go but swap.
  [[nodiscard]] bool may_offer_to_swap() const { return survey.has_swap() && !disk.is_accepting(now()); }
  /// Adjusts `batch_bytes` to the time that the keeper has just waited for the disk.
  void note_write(size_t bytes, Duration took);

  const bool may_park_or_share;  ///< False in the modes that watch objects themselves.
  Writer writer;
  Survey survey;
  Disk disk;
  Frames frames;
  PageObserver observer;
  rule::Conditions conditions;
  /// The spans that map a file and have been examined. The heap leaves file-backed spans for the keeper to release.
  boost::intrusive::list<Span, boost::intrusive::member_hook<Span, ListHook, &Span::sweep_hook>,
                         boost::intrusive::constant_time_size<false>>
      file_backed;
  boost::intrusive::list<Watch> watches;  ///< All of them, in either stage.
  // The totals of the fields of the same names in Age.
  size_t stranded_pages = 0;
  size_t private_pages = 0;
  size_t promised_pages = 0;
  /// How much to write at once, so that a slow disk does not keep the keeper from its other work.
  size_t batch_bytes = 4 * kMiB;

 private:
  /// Counts pages of the file as anonymous until the conditions are measured again.
  void take_headroom(size_t pages);
  void note_promise(Span& span, size_t pages);

  Time next_look_for_pins_{};
};

}  // namespace stanch
