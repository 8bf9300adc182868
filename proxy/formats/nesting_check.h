// Leases, warm-ups and replicas look at an item, and then change it by what they saw.
#pragma once

#include "proxy/config/config.h"

namespace carpool {

// Names a route below one of them whose replies cannot be taken at their word. The graph is valid.
ValueError CheckNesting(const Config& config);

}  // namespace carpool
