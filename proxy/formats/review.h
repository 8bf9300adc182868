// What a valid configuration says that its author probably did not mean.
#pragma once

#include <string>
#include <vector>

#include "proxy/config/config.h"

namespace carpool {

// A warning for each such thing.
std::vector<std::string> Review(const Config& config);

// The pools that no route leads to.
std::vector<std::string> UnusedPools(const Config& config);

}  // namespace carpool
