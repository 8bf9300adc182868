// Reads `routes` from the configuration file. It reports as document.h does.
#pragma once

#include <string>
#include <vector>

#include "proxy/config/config.h"
#include "proxy/config/document.h"

namespace carpool {

std::vector<std::string> RouteKeys();

// `list` is null if the file has none. `config` has its pools, which were read from `pools`. It
// gains one for each route that is written out.
std::vector<RouteConfig> ReadRoutes(const Field* list, const Field& pools, Config& config);

}  // namespace carpool
