// The item on a replica that counts the writes to one key which pass over a higher-ranking one.
//
// While such a write is under way, a copy to that replica would lack it. Once it is over, that
// replica may hold an older value, and other proxies must not build on it. The count is settled
// once that replica is seen to have caught up.
#pragma once

#include "proxy/routing/coroutine.h"
#include "proxy/upstream/upstream.h"

namespace carpool {

inline bool ChangesBypassCount(Marking marking) {
  return marking >= Marking::kBeginBypass && marking <= Marking::kSettleBypasses;
}
// For those markings. Finishes `operation`.
Coroutine ChangeBypassCount(Upstream& upstream, Operation& operation);

// For a read of the item, with its cas value.
Bypasses BypassesIn(const Operation& read);

}  // namespace carpool
