// Two guards for work that waits on the network: against an owner that has gone, and against an
// answer that never comes.
#pragma once

#include <functional>
#include <memory>
#include <utility>

#include "proxy/runtime/loop.h"

namespace carpool {

// The callbacks that it has wrapped do nothing once it is cancelled or destroyed.
class CallbackGuard {
 public:
  template <typename Callback>
  auto Wrap(Callback callback) const {
    return [alive = std::weak_ptr(token_), callback = std::move(callback)](auto&&... it) mutable {
      if (!alive.expired()) callback(std::forward<decltype(it)>(it)...);
    };
  }
  void Cancel() { token_ = std::make_shared<char>(); }

 private:
  std::shared_ptr<char> token_ = std::make_shared<char>();
};

// Fires when it has not been fed for `timeout`. It counts ticks and not time, so a pause of this
// process is not blamed on the other side.
class Watchdog {
 public:
  Watchdog(Loop& loop, Duration timeout, std::function<void()> on_timeout)
      : tick_(timeout / kTicks),
        on_timeout_(std::move(on_timeout)),
        timer_(loop, [this] { Tick(); }) {}

  void Feed() {
    silent_ticks_ = 0;
    if (!timer_.armed()) timer_.ArmAfter(tick_);
  }
  void set_timeout(Duration timeout) { tick_ = timeout / kTicks; }
  void Stop() { timer_.Cancel(); }

 private:
  static constexpr int kTicks = 8;

  void Tick() {
    if (++silent_ticks_ > kTicks) return on_timeout_();
    timer_.ArmAfter(tick_);
  }

  Duration tick_;
  std::function<void()> on_timeout_;
  int silent_ticks_ = 0;
  Timer timer_;
};

}  // namespace carpool
