// Chooses which of a reactor's finished requests to record for /top: a few at random, at a rate
// that follows the load, and every one that is among the largest or the slowest.
#pragma once

#include <cstdint>
#include <random>

#include "proxy/core/operation.h"
#include "proxy/core/request_samples.h"

namespace carpool {

class RequestSampler {
 public:
  // NOLINTNEXTLINE(bugprone-random-generator-seed): it only breaks up patterns
  explicit RequestSampler(RequestSamples& samples) : samples_(samples) {}

  // The reactors share a bounded number of samples.
  void Enable(bool enabled, size_t reactors);

  // `descriptor` is its client's.
  void Offer(const Operation& operation, Instant now, int descriptor) {
    if (!enabled_) return;
    if (--countdown_ == 0 || now >= period_end_ || ValueBytes(operation) > large_bytes_ ||
        now - operation.entry.arrived > (now == last_slow_reply_ ? last_slow_ : slow_))
      Record(operation, now, descriptor);
  }

 private:
  // Smaller values are ranked only when they are drawn, or one hot key would be at every request.
  static constexpr size_t kAlwaysRankedBytes = 4096;

  static size_t ValueBytes(const Operation& operation) {
    return operation.request.value_bytes + (operation.ok() ? operation.body.size() : 0);
  }
  void Record(const Operation& operation, Instant now, int descriptor);
  // Returns the requests that this one stands for, or 0 if it is not drawn.
  uint32_t Draw(Instant now);
  void Rank(const RequestSample& sample);

  RequestSamples& samples_;
  bool enabled_ = false;
  uint32_t countdown_ = 1;
  Instant period_end_;
  size_t large_bytes_ = kAlwaysRankedBytes;
  Duration slow_{};
  // In the same turn only a slower one counts, or each key of a slow get would.
  Instant last_slow_reply_;
  Duration last_slow_{};

  size_t capacity_ = 0;
  size_t next_place_ = 0;
  uint32_t gap_ = 1;  // at which the countdown began
  uint32_t mean_gap_ = 1;
  uint64_t period_requests_ = 0;
  size_t period_draws_ = 0;
  Instant rankings_end_;
  std::minstd_rand random_;
};

}  // namespace carpool
