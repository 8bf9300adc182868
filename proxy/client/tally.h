// Counts a client's finished operation as memcached would.
#pragma once

#include "proxy/core/counters.h"
#include "proxy/core/operation.h"

namespace carpool {

void Tally(const Operation& operation, Counters& counters);

}  // namespace carpool
