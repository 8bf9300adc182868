// A write to a key that has several replicas. The first live one decides it, and the client hears
// its answer once every other replica is in line or is owed a delete.
//
// With `writes: all` a primary that lacks the key gets it first. The value is then swapped over
// what the others held, while the primary is asked whether it still has it. If a racing write got
// in between, the copies are repaired by compare-and-swap, which can never put an older value over
// that of a write which has finished. With `cache_aside` the other replicas only forget the key.
#pragma once

#include "proxy/core/reactor_context.h"
#include "proxy/routes/replica/sub_requests.h"
#include "proxy/routing/coroutine.h"

namespace carpool {

struct WriteTerms {
  WritePolicy policy = WritePolicy::kAll;
  // Whether any replica may be the source of a copy. They then share placeholders and the marks of
  // stale items too, which the others otherwise forget.
  bool restores = false;
  std::string_view pool;
  Sleepers* sleepers = nullptr;  // if it restores
  // While keys are being copied to the others: a miss counts only if one of these is serving.
  const Replicas* old_homes = nullptr;
  int32_t guard_seconds = kPlaceholderSeconds;
};

// Finishes `operation`.
Coroutine WriteToReplicas(ReactorContext& reactor, Operation& operation, Replicas replicas,
                          WriteTerms terms = {});

}  // namespace carpool
