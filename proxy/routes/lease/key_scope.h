// Fills and deletes with `lease_scope: key`, where nothing tells whose set it is that arrives.
//
// A set that finds a placeholder is its fill. A delete that finds one leaves it there, marked
// stale, so that the fill still finds it, is dropped, and only then makes way for a new lease.
#pragma once

#include "proxy/routes/lease/witnesses.h"

namespace carpool {

// These finish the operation.
Coroutine StoreByKey(ReactorContext& reactor, Route& route, Operation& store, Witnesses witnesses);
Coroutine DeleteByKey(ReactorContext& reactor, Route& route, Operation& removal,
                      Witnesses witnesses);

}  // namespace carpool
