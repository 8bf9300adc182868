// The one source of time and chance in a simulation, and the agenda of what is to happen.
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <initializer_list>
#include <map>
#include <string>
#include <utility>

#include "balancer/hash.h"
#include "proxy/runtime/engine.h"

namespace carpool::simulation {

using std::chrono::microseconds;
using std::chrono::milliseconds;
using std::chrono::seconds;

class World {
 public:
  explicit World(uint64_t seed) : seed_(CombineHashes(seed, 0)) {}

  Instant now() const { return now_; }
  int64_t nanos() const { return now_.time_since_epoch().count(); }
  int64_t unix_millis() const {
    return 1'800'000'000'000 + now_.time_since_epoch() / milliseconds(1);
  }

  uint64_t Below(uint64_t bound) { return CombineHashes(seed_, ++draws_) % bound; }
  bool OneIn(uint64_t odds) { return Below(odds) == 0; }
  Duration UpTo(Duration most) { return Duration(Below(most.count() + 1)); }
  template <typename Choice>
  Choice Pick(std::initializer_list<Choice> choices) {
    return choices.begin()[Below(choices.size())];
  }

  void At(Instant when, std::function<void()> act) {
    agenda_.emplace(std::max(when, now_), std::move(act));
  }
  void After(Duration delay, std::function<void()> act) { At(now_ + delay, std::move(act)); }

  void RunFor(Duration span) {
    const Instant end = now_ + span;
    while (!agenda_.empty() && agenda_.begin()->first <= end) {
      const auto next = agenda_.extract(agenda_.begin());
      now_ = next.key();
      next.mapped()();
    }
    now_ = end;
  }

  // The first is kept.
  void Fail(std::string why) {
    if (failure.empty()) failure = std::move(why);
  }

  std::string failure;
  // Is told what happens, if there is one.
  std::function<void(const std::string&)> trace;

 private:
  uint64_t seed_;
  uint64_t draws_ = 0;
  Instant now_{seconds(1000)};
  std::multimap<Instant, std::function<void()>> agenda_;
};

}  // namespace carpool::simulation
