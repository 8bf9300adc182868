// A write to a key that has several replicas. The first live one decides it, and the client hears
// its answer once every other replica is in line or is owed a delete.
//
// With `writes: all` the value is copied, and the primary is then asked whether it still has it.
// If a racing write got in between, the copies are repaired by compare-and-swap, which can never
// put an older value over that of a write which has finished. With `cache_aside` the other
// replicas only forget the key.
#pragma once

#include "proxy/core/reactor_context.h"
#include "proxy/routes/replica/sub_requests.h"
#include "proxy/routing/coroutine.h"

namespace carpool {

struct WriteTerms {
  WritePolicy policy = WritePolicy::kAll;
  // Whether the others get placeholders beside the primary's, and its marks of stale items.
  // Otherwise they forget such an item.
  bool mirrors_items = false;
};

// Finishes `operation`.
Coroutine WriteToReplicas(ReactorContext& reactor, Operation& operation, Replicas replicas,
                          WriteTerms terms = {});

}  // namespace carpool
