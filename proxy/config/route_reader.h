// Reads `routes` from the configuration file. It reports as document.h does.
#pragma once

#include <string>
#include <vector>

#include "proxy/config/config.h"
#include "proxy/config/document.h"

namespace carpool {

std::vector<std::string> RouteKeys();

// `list` is null if the file has none. `config` has its pools, which were read from `pools`.
std::vector<RouteConfig> ReadRoutes(const Field* list, const Field& pools, const Config& config);

// The field's text, which must be one of `names`.
std::string PoolName(const Field& field, const std::vector<std::string>& names);

}  // namespace carpool
