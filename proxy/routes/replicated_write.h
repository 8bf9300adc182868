// A write to a key that has several replicas. The first live one decides it, and the client hears
// its answer once every other replica is in line or is owed a delete.
//
// With `writes: all` the value is copied, and the decider is then asked whether it still has it.
// If a racing write got in between, the copies are repaired by compare-and-swap, which can never
// put an older value over that of a write which has finished. With `cache_aside` the other
// replicas only forget the key.
#pragma once

#include "proxy/core/workshop.h"
#include "proxy/routes/errands.h"
#include "proxy/routes/job.h"
#include "proxy/routes/reservations.h"

namespace carpool {

struct WriteTerms {
  WritePolicy policy = WritePolicy::kAll;
  Reservations* reservations = nullptr;  // for a bid for a lease, or that lease's fill
  bool copies_marks = false;             // otherwise the others forget an item that is marked stale
};

// Finishes `operation`.
Job WriteToReplicas(Workshop& workshop, Operation& operation, Homes homes, WriteTerms terms = {});

}  // namespace carpool
