// Copies a key to the replicas that lack it, from one that has it.
//
// Each of them first gets a guard, and the copy is swapped over that alone, so a write or delete
// that comes later wins. One that came earlier shows in the source, or has left its tombstone.
#pragma once

#include "proxy/routes/replica/sub_requests.h"

namespace carpool {

struct Restored {
  Route* holder = nullptr;      // the first replica that has the key now
  bool is_placeholder = false;  // what it has
  bool complete = true;         // there is nothing left that another try could copy
  bool raced = false;           // a copy failed only for others' work on its guard
  bool bypassed = false;        // or for a write that is about to be decided on the source
};

inline bool Holds(const Operation& look) { return look.ok() && !IsGuard(look); }
// For a look at a follower, with its count. Such a value came from the primary.
inline bool IsNewerThanBypasses(const Operation& look) {
  const Bypasses& bypasses = look.attempt.bypasses;
  return Holds(look) && !bypasses.under_way && look.outcome.cas >= bypasses.cas;
}

enum class Copying : uint8_t {
  kNone,      // it only finds the holder
  kOnDemand,  // it leaves a mark on the source, in case the value is another proxy's late write
  kInBulk,    // the control thread leaves one mark for all keys
};

Coroutine Restore(const SubRequests& requests, Replicas ranked, Restored& result,
                  Copying copying = Copying::kOnDemand);

// The same in bulk, for a key that the replicas which are being refilled are likely to lack. They
// get their guards at once, which spares a look at every replica.
// If it `moves`, that is its new shard: a guard that the old one missed would cost it the key.
Coroutine Refill(const SubRequests& requests, Replicas ranked, Restored& result, bool moves);

}  // namespace carpool
