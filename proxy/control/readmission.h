// When to probe a replica that is out, and when to use it again.
//
// Its keys are written elsewhere meanwhile. So if another proxy used it first, that one would read
// and build on values which this one has replaced. Two rules prevent it:
//
// - While it refuses connections, a probe fails at once, so each owed delete waits for one.
// - Otherwise it stands by after it has answered, and gets only deletes, until the probes of every
//   proxy must have found it.
#pragma once

#include <algorithm>
#include <utility>

#include "proxy/runtime/loop.h"

namespace carpool {

class Readmission {
 public:
  // `hold_off` is how long its record keeps it out.
  void OnOutage(Instant hold_off) {
    held_off_until_ = hold_off;
    stands_by_ = true;
  }

  void OnProbe(Instant now) { probed_at_ = now; }

  void OnFailedProbe(Instant now, bool refused, Duration timeout) {
    refuses_ = refused;
    stands_by_ = !refused;
    // A restart is no flapping, and proxies that saw more restarts must not return later.
    if (refused) held_off_until_ = {};
    // Another proxy's probe may just have begun, and be as slow to fail.
    if (!refused) found_by_all_ = now + std::min(now - probed_at_, timeout) + 3 * kProbeGap;
  }

  // Returns when it may serve.
  Instant OnReplayed(Instant now) {
    refuses_ = false;
    if (std::exchange(stands_by_, false))
      found_by_all_ = std::max(found_by_all_, now + 2 * kProbeGap);
    return std::max(held_off_until_, found_by_all_);
  }

  // For a failure that was no probe's.
  void Interrupt() { refuses_ = false; }

  bool refuses() const { return refuses_; }
  Instant probed_at() const { return probed_at_; }
  Instant NextProbe(Instant now, bool awaited) const {
    return awaited ? probed_at_ + kAwaitedProbeGap : now + kProbeGap;
  }

 private:
  static constexpr Duration kProbeGap = std::chrono::milliseconds(100);
  static constexpr Duration kAwaitedProbeGap = std::chrono::milliseconds(1);

  bool refuses_ = false;
  bool stands_by_ = false;
  Instant probed_at_;
  Instant held_off_until_;
  Instant found_by_all_;
};

}  // namespace carpool
