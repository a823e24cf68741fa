// What has become of a site's spans so far, which predicts what will become of the next. For the keeper alone.
#pragma once

#include <algorithm>

#include "base/pressure.h"

namespace stanch {

class History {
 public:
  /// The chance that a watch finds a span in use.
  [[nodiscard]] double heat() const { return heat_; }
  void note_verdict(bool hot) { heat_ += ((hot ? 1.0F : 0.0F) - heat_) / 4; }

  /// Whether its spans go on being rewritten however old they are.
  [[nodiscard]] bool is_written_constantly() const { return old_rewrites_ >= 3; }
  [[nodiscard]] bool is_young(Duration span_age) const { return span_age < std::max(youth_, pressure::period() / 4); }
  void note_rewritten(Duration span_age) {
    if (!is_young(span_age) && !is_written_constantly()) ++old_rewrites_;
  }
  /// A span that was rewritten for a while and then left alone shows how long the site's objects are young.
  void note_unwritten(Duration span_age, bool was_rewritten) {
    old_rewrites_ = 0;
    if (was_rewritten) youth_ = std::clamp(span_age, youth_, std::max(youth_, 64 * pressure::period()));
  }

  /// Whether the host has written to pages that had been spilled privately, as it is then likely to do again.
  [[nodiscard]] bool rewrites_spilled_pages() const { return copied_pages_ >= kFewPages; }
  void note_private_copies(size_t pages) { copied_pages_ += pages; }

  /// A strike is an episode in which a good part of what the site had spilled was read back.
  [[nodiscard]] uint8_t strikes() const { return strikes_; }

  void note_spill(size_t pages) { spilled_pages_ += pages; }

  /// `strikes_when_spilled` tells pages that were spilled after the last strike from stragglers of that episode.
  void note_return(size_t pages, uint8_t strikes_when_spilled, Time now) {
    if (strikes_when_spilled != strikes_) return;
    returned_pages_ += pages;
    if (returned_pages_ < std::max(spilled_pages_ / 4, kFewPages)) return;
    strikes_ = std::min<uint8_t>(strikes_ + 1, kMostStrikes);
    spilled_pages_ = returned_pages_ = 0;
    last_strike_ = now;
  }

  /// When the site's spans may be watched again. One strike is free, since a nightly dump says nothing about the day.
  [[nodiscard]] Time resumes_at() const { return last_strike_ + penalty(); }

  /// Whether its pages come back often enough that it should wait while returns have put the budget in debt.
  [[nodiscard]] bool is_costly() const {
    return strikes_ >= 2 || returned_pages_ >= std::max(spilled_pages_ / 32, kFewPages / 2);
  }

  /// Takes back a strike after a long time without one.
  void forgive(Time now) {
    if (strikes_ == 0 || now - last_strike_ < 4 * penalty() + 64 * pressure::period()) return;
    --strikes_;
    last_strike_ = now - penalty();
  }

 private:
  static constexpr size_t kFewPages = 64;
  static constexpr uint8_t kMostStrikes = 4;

  [[nodiscard]] Duration penalty() const { return strikes_ < 2 ? 0ns : pressure::period() * (2 << 2 * strikes_); }

  float heat_ = 0.5F;
  uint8_t strikes_ = 0;
  uint8_t old_rewrites_ = 0;
  Duration youth_{};
  size_t copied_pages_ = 0;
  size_t spilled_pages_ = 0;
  size_t returned_pages_ = 0;
  Time last_strike_{};
};

}  // namespace stanch
