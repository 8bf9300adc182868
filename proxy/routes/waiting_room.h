// Where one reactor's reads wait for somebody else's fill. memcached tells nobody of a store, so
// they wake at every tick; of those that wait for one lease, only the first asks the server.
#pragma once

#include <array>
#include <chrono>
#include <coroutine>
#include <cstdint>
#include <utility>
#include <vector>

#include "proxy/io/loop.h"

namespace carpool {

class WaitingRoom {
 public:
  explicit WaitingRoom(Loop& loop) : timer_(loop, [this] { WakeAll(); }) {}

  // Records the lease that a look found on the key, or 0 for none.
  void Saw(uint64_t key_hash, uint64_t token) { Of(key_hash) = {key_hash, token, tick_}; }

  // Whether a read that waits for this lease should look again now.
  bool TakeTurn(uint64_t key_hash, uint64_t token) {
    Sighting& last = Of(key_hash);
    return last.key_hash != key_hash || last.token != token ||
           std::exchange(last.tick, tick_) != tick_;
  }

  void WakeAll() {
    ++tick_;
    for (const std::coroutine_handle<> job : std::exchange(sleepers_, {})) job.resume();
  }

  // Awaiting it sleeps until the next tick.
  struct Tick : std::suspend_always {
    // NOLINTNEXTLINE(readability-identifier-naming): the language chooses the name.
    void await_suspend(std::coroutine_handle<> job) const {
      room->sleepers_.push_back(job);
      if (!room->timer_.armed()) room->timer_.ArmAfter(std::chrono::milliseconds(4));
    }
    WaitingRoom* room;
  };
  Tick NextTick() { return {{}, this}; }

 private:
  struct Sighting {
    uint64_t key_hash = 0;
    uint64_t token = 0;
    uint64_t tick = 0;
  };

  Sighting& Of(uint64_t key_hash) { return sightings_[(key_hash >> 32) % sightings_.size()]; }

  Timer timer_;
  uint64_t tick_ = 0;
  std::vector<std::coroutine_handle<>> sleepers_;
  std::array<Sighting, 1024> sightings_{};
};

}  // namespace carpool
