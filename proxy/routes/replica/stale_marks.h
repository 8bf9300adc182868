// `md I`, `md x` and `ms I` leave an item in place, marked stale or emptied. These bring a key's
// other replicas in line without an `mg` on the primary, which would take the flag W from the
// clients.
#pragma once

#include "proxy/routes/replica/sub_requests.h"

namespace carpool {

// For such a write that `primary` has carried out. A follower that cannot do the same forgets the
// key.
Coroutine CopyStaleMark(const SubRequests& write, Route& primary, const Replicas& followers);

}  // namespace carpool
