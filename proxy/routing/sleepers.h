// The coroutines of one reactor that wait for a time to come.
#pragma once

#include <coroutine>
#include <map>

#include "proxy/runtime/loop.h"

namespace carpool {

class Sleepers {
 public:
  struct Awaiter : std::suspend_always {
    // NOLINTBEGIN(readability-identifier-naming): the language chooses these names.
    void await_suspend(std::coroutine_handle<> coroutine) const {
      sleepers->by_time_.emplace(until, coroutine);
      sleepers->timer_.ArmAt(sleepers->by_time_.begin()->first);
    }
    // False if the reactor is ending, and has cut the sleep short.
    bool await_resume() const { return sleepers->loop_.now() >= until; }
    // NOLINTEND(readability-identifier-naming)

    Sleepers* sleepers;
    Instant until;
  };

  explicit Sleepers(Loop& loop) : loop_(loop), timer_(loop, [this] { Wake(loop_.now()); }) {}

  Awaiter Sleep(Duration span) { return {{}, this, loop_.now() + span}; }
  // Those that are due by `time`, but not those that go to sleep meanwhile.
  void Wake(Instant time) {
    for (size_t count = by_time_.size(); count > 0 && by_time_.begin()->first <= time; --count) {
      by_time_.extract(by_time_.begin()).mapped().resume();
    }
    if (!by_time_.empty()) timer_.ArmAt(by_time_.begin()->first);
  }

 private:
  Loop& loop_;
  Timer timer_;
  std::multimap<Instant, std::coroutine_handle<>> by_time_;
};

}  // namespace carpool
