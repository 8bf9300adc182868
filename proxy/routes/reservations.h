// What each of a key's other replicas held when a client was told of a miss with a lease. The fill
// is copied over that alone. The decider's token is not enough: a proxy that cannot reach the
// decider voids no lease there, and its write would be undone on the replicas that it did reach.
//
// It has a bounded size, and may forget: such a fill is not copied.
#pragma once

#include <cstdint>

#include "absl/container/flat_hash_map.h"
#include "absl/container/inlined_vector.h"
#include "proxy/routes/errands.h"

namespace carpool {

class Reservations {
 public:
  // `lease` is the token that the decider has given to the bid.
  Job Reserve(const Errands& bid, uint64_t lease, const Homes& followers);
  // A follower that has changed since the miss, or was not looked at then, forgets the key.
  Job Copy(const Errands& fill, const Homes& followers);

 private:
  struct Place {
    Route* replica;
    uint64_t cas;
  };
  using Places = absl::InlinedVector<Place, 2>;

  Places Take(uint64_t fingerprint);

  // When the young generation is full, the old one is forgotten.
  absl::flat_hash_map<uint64_t, Places> young_;
  absl::flat_hash_map<uint64_t, Places> old_;
};

}  // namespace carpool
