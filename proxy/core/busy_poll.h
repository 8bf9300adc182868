// Decides whether a reactor that has run out of work polls for more before it sleeps.
//
// With few keys open and the servers close by, waking up is a large part of a request's time, and
// polling saves it. Anywhere else polling only burns CPU: a distant server never answers that soon,
// and a client that shares the core cannot run meanwhile. So it goes on only while it succeeds.
#pragma once

#include <algorithm>
#include <cstddef>

#include "proxy/runtime/engine.h"

namespace carpool {

class BusyPoll {
 public:
  explicit BusyPoll(Duration limit = {}) : limit_(limit) {}

  // Whether the next turn must not sleep.
  bool active() const { return active_; }

  // The path's delay includes a send and two wake-ups, which a poll does not have to outlast.
  void OnReply(Duration path_delay) {
    if (path_delay > 2 * limit_) sleeps_due_ = kSleepsBetweenTries;
  }

  // After a turn with completions. Background work alone is not worth a poll.
  void OnWork(int busy_clients, size_t open_keys) {
    if (until_ != Instant::max()) credit_ = std::min(credit_ + 1, kMostCredit);
    until_ = Instant::max();
    sleeps_due_ = std::max(0, sleeps_due_ - 1);
    active_ =
        limit_ > Duration() && busy_clients > 0 && open_keys <= kMostOpenKeys && sleeps_due_ == 0;
  }

  // After a poll that found none. The time counts from the first, which also sent what was pending.
  void OnNothing(Instant now) {
    until_ = std::min(until_, now + limit_);
    if (now < until_) return;
    active_ = false;
    until_ = Instant::max();
    credit_ = std::max(0, credit_ - kCostOfFailure);
    if (credit_ == 0) sleeps_due_ = kSleepsBetweenTries;
  }

 private:
  // With more, the others keep the servers busy during a wake-up.
  static constexpr size_t kMostOpenKeys = 16;
  // So two polls in three must succeed.
  static constexpr int kCostOfFailure = 2;
  static constexpr int kMostCredit = 32;
  static constexpr int kSleepsBetweenTries = 64;

  Duration limit_;
  bool active_ = false;
  Instant until_ = Instant::max();  // once a poll has found nothing
  int credit_ = 0;
  int sleeps_due_ = 0;
};

}  // namespace carpool
