// The graph that the keys of a configuration's pools and routes stand for.
#pragma once

#include "proxy/routing/route_spec.h"

namespace carpool {

RouteGraph ExpandRoutes(const Config& config);

}  // namespace carpool
