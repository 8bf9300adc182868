// The kinds of route that a file can write out, by their `type`.
#pragma once

#include <map>

#include "proxy/routing/route_reader.h"

namespace carpool {

using RouteTypes = std::map<std::string, RouteSpec (*)(RouteReader& reader)>;

RouteTypes AllRouteTypes();

}  // namespace carpool
