// What a valid configuration says that its author probably did not mean.
#pragma once

#include <string>
#include <vector>

#include "proxy/config/config.h"

namespace carpool {

// A warning for each such thing.
std::vector<std::string> Review(const Config& config);

}  // namespace carpool
