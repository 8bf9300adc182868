// The names of release c311b41.
#pragma once

#include "balancer/atomic_snapshot.h"

namespace carpool {
template <typename Value>
using Published = AtomicSnapshot<Value>;
}
