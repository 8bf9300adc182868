// What each of a key's other replicas held when a client was told of a miss with a lease. The fill
// is copied over that alone. The decider's token is not enough: a proxy that cannot reach the
// decider voids no lease there, and its write would be undone on the replicas that it did reach.
//
// It has a bounded size, and may forget: such a fill is not copied.
#pragma once

#include <cstdint>
#include <utility>

#include "absl/container/flat_hash_map.h"
#include "absl/container/inlined_vector.h"
#include "balancer/hash.h"
#include "proxy/core/operation.h"
#include "proxy/core/route.h"

namespace carpool {

class Reservations {
 public:
  struct Place {
    Route* replica;
    uint64_t cas;
  };
  using Places = absl::InlinedVector<Place, 2>;

  // Both are about the operation's client and key. `lease` is the decider's token.
  void Note(const Operation& operation, uint64_t lease, Places places) {
    if (young_.size() >= kPerGeneration) old_ = std::exchange(young_, {});
    const uint64_t fingerprint = Fingerprint(operation, lease);
    old_.erase(fingerprint);
    young_[fingerprint] = std::move(places);
  }

  Places Take(const Operation& operation, uint64_t lease) {
    auto noted = young_.extract(Fingerprint(operation, lease));
    if (!noted) noted = old_.extract(Fingerprint(operation, lease));
    return noted ? std::move(noted.mapped()) : Places();
  }

 private:
  static constexpr size_t kPerGeneration = 20'000;

  static uint64_t Fingerprint(const Operation& operation, uint64_t lease) {
    return Claim(Claim(operation.hash, operation.origin.client), lease);
  }

  // When the young generation is full, the old one is forgotten.
  absl::flat_hash_map<uint64_t, Places> young_;
  absl::flat_hash_map<uint64_t, Places> old_;
};

}  // namespace carpool
