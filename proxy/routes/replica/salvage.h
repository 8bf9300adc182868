// Saves a key whose primary has carried out a write that cannot be repeated, such as an incr, and
// has then died or lost the key before the result was copied.
//
// The result is worked out again from a follower's value, where that shows that it lacks the write.
#pragma once

#include "proxy/routes/replica/sub_requests.h"

namespace carpool {

// Unless it sets `saved`, the followers must lose the key. `all` includes the primary, and those
// that were passed over and may have returned.
Coroutine Salvage(const SubRequests& write, Operation& decision, const Replicas& all,
                  const Replicas& followers, bool& saved);

// For an incr or decr that has passed over the key's usual primary, where another proxy may have
// decided one on the same number.
Coroutine MarkBypassingStep(const SubRequests& write, const Operation& decision, Route& primary);

// Whether a follower holds a value that a client has just made while the primary was out.
Coroutine FindBypassed(const SubRequests& write, const Operation& decision,
                       const Replicas& followers, bool& found);

}  // namespace carpool
