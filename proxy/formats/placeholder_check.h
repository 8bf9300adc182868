// Leases and warm-ups put placeholders under keys, and try a write again by what its reply says.
#pragma once

#include "proxy/config/config.h"

namespace carpool {

// Names a route below one of them whose replies cannot be taken at their word. The graph is valid.
ValueError CheckPlaceholders(const Config& config);

}  // namespace carpool
