// Reads a route that is written out. It reports as document.h does.
#pragma once

#include "proxy/config/document.h"

namespace carpool {

// The field's text, which must be one of `names`.
std::string PoolName(const Field& field, const std::vector<std::string>& names);

// Makes `pool` the route that `field` describes. `other_keys` may stand beside the route's own.
void ReadWrittenRoute(const Field& field, const std::vector<std::string>& other_keys,
                      const std::vector<std::string>& pool_names, PoolConfig& pool);

}  // namespace carpool
