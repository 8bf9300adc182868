// The names of release c311b41.
#pragma once

#include "balancer/ejection_state.h"
#include "balancer/published.h"

namespace carpool {
using Roster = EjectionState;
}
