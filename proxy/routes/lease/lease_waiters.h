// Paces the reads that wait for somebody else's fill. memcached tells nobody of a store, so they
// must look again; of those that wait for one lease, only one looks in each period.
#pragma once

#include <array>

#include "proxy/runtime/engine.h"

namespace carpool {

class LeaseWaiters {
 public:
  static constexpr Duration kPeriod = std::chrono::milliseconds(4);

  // Records the lease that a look found on the key, or 0 for none.
  void Saw(uint64_t key_hash, uint64_t lease, Instant now) {
    Of(key_hash) = {key_hash, lease, now + kPeriod};
  }

  // Whether a read that waits for this lease should look again now.
  bool TakeTurn(uint64_t key_hash, uint64_t lease, Instant now) {
    Look& last = Of(key_hash);
    if (last.key_hash != key_hash || last.lease != lease) return true;
    if (now < last.next) return false;
    last.next = now + kPeriod;
    return true;
  }

 private:
  struct Look {
    uint64_t key_hash = 0;
    uint64_t lease = 0;
    Instant next;
  };

  Look& Of(uint64_t key_hash) { return looks_[(key_hash >> 32) % looks_.size()]; }

  std::array<Look, 256> looks_{};
};

}  // namespace carpool
