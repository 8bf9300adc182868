// `md I`, `md x` and `ms I` leave an item in place, marked stale or emptied. These bring a key's
// other replicas in line without an `mg` on the decider, which would take the flag W from the
// clients.
#pragma once

#include "proxy/routes/errands.h"

namespace carpool {

// For such a write that `decider` has carried out. A follower that cannot do the same forgets the
// key.
Job CopyStaleMark(const Errands& write, Route& decider, const Homes& followers);

}  // namespace carpool
