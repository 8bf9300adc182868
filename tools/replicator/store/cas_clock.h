// Tells from an item's cas value when it was stored, and whether by this replicator.
//
// memcached numbers its stores in order. So a checkpoint now and then, and one bit for each store,
// date every item that the version table has forgotten or that the watcher never reported.
#pragma once

#include <algorithm>
#include <cstdint>
#include <deque>
#include <utility>

#include "tools/replicator/store/item.h"

namespace carpool::replicator {

class CasClock {
 public:
  static constexpr Version kResolution = kVersionsPerSecond / 10;

  // The watcher reported a client's change, which may lie some checkpoints back.
  void OnActivity(Version time) {
    active_ = true;
    for (auto point = points_.rbegin(); point != points_.rend() && point->answered >= time;
         ++point) {
      point->active = true;
    }
  }

  // A store of ours, sent and answered at these times, was given `cas`. The first starts the line.
  void OnCheckpoint(uint64_t cas, Version sent, Version answered) {
    if (points_.empty()) {
      first_ = {cas, sent, answered};
      bits_start_ = cas;
    }
    Point point{cas, sent, answered, std::exchange(active_, false)};
    if (points_.size() > 1 && answered - points_[points_.size() - 2].answered < kResolution) {
      point.active |= points_.back().active;
      points_.pop_back();
    }
    points_.push_back(point);
    if (points_.size() > kMaxPoints) points_.pop_front();
    OnOwnStore(cas);
  }

  void OnOwnStore(uint64_t cas) {
    if (points_.empty() || cas < bits_start_) return;
    if (const uint64_t words = (cas - bits_start_) / 64 + 1; words > kMaxWords) {
      const uint64_t excess = words - kMaxWords;
      bits_.erase(bits_.begin(), bits_.begin() + std::min<uint64_t>(excess, bits_.size()));
      bits_start_ += excess * 64;
    }
    const uint64_t at = cas - bits_start_;
    if (at / 64 >= bits_.size()) bits_.resize(at / 64 + 1);
    bits_[at / 64] |= uint64_t{1} << (at % 64);
    last_own_cas_ = cas;
  }

  bool started() const { return !points_.empty(); }
  Version start_time() const { return first_.answered; }
  uint64_t latest_cas() const { return points_.empty() ? 0 : points_.back().cas; }
  uint64_t last_own_cas() const { return last_own_cas_; }
  // Whether the item was there before this replicator.
  bool IsInherited(uint64_t cas) const { return cas < first_.cas; }
  bool Covers(uint64_t cas) const {
    return started() && cas >= std::max(bits_start_, points_.front().cas);
  }

  bool IsOwn(uint64_t cas) const {
    const uint64_t at = cas - bits_start_;
    return cas >= bits_start_ && at / 64 < bits_.size() && (bits_[at / 64] >> (at % 64) & 1) != 0;
  }

  // Whether anyone else has stored an item between `cas` and the last checkpoint.
  bool OthersStoredSince(uint64_t cas) const {
    while (++cas < latest_cas()) {
      if (!IsOwn(cas)) return true;
    }
    return false;
  }

  // The store was not before this.
  Version Earliest(uint64_t cas) const {
    const auto after = After(cas);
    return after == points_.begin() ? kUnknownVersion : (after - 1)->sent;
  }

  // Nor after this.
  Version Latest(uint64_t cas, Version now) const {
    const auto after = After(cas);
    return after == points_.end() ? now : after->answered;
  }

  // The best guess for a client's store. While the watcher is silent nothing is lost, so a store
  // from such a time is an incr or the like, which must not outrank the sets that followed it.
  Version Date(uint64_t cas, Version now) const {
    const auto after = After(cas);
    const bool active = after == points_.end() ? active_ : after->active;
    return active ? Latest(cas, now) : Earliest(cas);
  }

 private:
  static constexpr size_t kMaxPoints = size_t{1} << 18;  // 8 MiB, and 3 hours without a pause
  static constexpr size_t kMaxWords = size_t{1} << 21;   // 16 MiB, and 134 million stores

  struct Point {
    uint64_t cas = 0;
    Version sent = 0;
    Version answered = 0;
    bool active = false;  // since the point before
  };

  std::deque<Point>::const_iterator After(uint64_t cas) const {
    return std::ranges::upper_bound(points_, cas, {}, &Point::cas);
  }

  Point first_;
  std::deque<Point> points_;
  bool active_ = false;
  std::deque<uint64_t> bits_;
  uint64_t bits_start_ = 0;
  uint64_t last_own_cas_ = 0;
};

}  // namespace carpool::replicator
