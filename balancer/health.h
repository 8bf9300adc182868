// Whether a server is in service, and when to probe it while it is not.
//
// Traffic takes a server out; only a probe brings it back. A server that fails again soon after
// its return waits twice as long for its first probe, so one that passes probes but fails traffic
// does ever less harm.
#pragma once

#include <chrono>
#include <cstdint>

namespace carpool {

class Health {
 public:
  using Instant = std::chrono::steady_clock::time_point;

  explicit Health(Instant now) : up_since_(now) {}

  bool up() const { return up_; }
  Instant up_since() const { return up_since_; }
  // Counts the outages, so that evidence gathered before the last one can be told from new.
  uint64_t outages() const { return outages_; }
  // While it is down.
  Instant next_probe() const { return next_probe_; }

  // Traffic or a probe failed.
  void OnFailure(Instant now);
  // Takes it out through no fault of its own, to be probed at once.
  void Suspend(Instant now);
  void OnRecovery(Instant now);

 private:
  bool up_ = true;
  uint64_t outages_ = 0;
  Instant up_since_;
  Instant next_probe_;
  Instant::duration hold_off_{};
  Instant::duration probe_interval_{};
};

}  // namespace carpool
