// Two guards for work that waits on the network: against an owner that has gone, and against an
// answer that never comes.
#pragma once

#include <functional>
#include <memory>
#include <utility>

#include "proxy/io/loop.h"

namespace carpool::replicator {

// Callbacks that are tied to it do nothing once it is cut or destroyed.
class Lifeline {
 public:
  template <typename Callback>
  auto Tie(Callback callback) const {
    return [alive = std::weak_ptr(token_), callback = std::move(callback)](auto&&... it) mutable {
      if (!alive.expired()) callback(std::forward<decltype(it)>(it)...);
    };
  }
  void Cut() { token_ = std::make_shared<char>(); }

 private:
  std::shared_ptr<char> token_ = std::make_shared<char>();
};

// Barks when it has not been fed for `timeout`. It counts ticks and not time, so a pause of this
// process is not blamed on the other side.
class Watchdog {
 public:
  Watchdog(Loop& loop, Duration timeout, std::function<void()> bark)
      : tick_(timeout / kTicks), bark_(std::move(bark)), timer_(loop, [this] { Tick(); }) {}

  void Feed() {
    hungry_ticks_ = 0;
    if (!timer_.armed()) timer_.ArmAfter(tick_);
  }
  void Stop() { timer_.Cancel(); }

 private:
  static constexpr int kTicks = 8;

  void Tick() {
    if (++hungry_ticks_ > kTicks) return bark_();
    timer_.ArmAfter(tick_);
  }

  Duration tick_;
  std::function<void()> bark_;
  int hungry_ticks_ = 0;
  Timer timer_;
};

}  // namespace carpool::replicator
