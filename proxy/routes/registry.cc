#include "proxy/routes/registry.h"

namespace carpool {

// It declares the function too, so that a route needs no header.
#define ROUTE_TYPE(name, read)  \
  RouteSpec read(RouteReader&); \
  types[name] = read

RouteTypes AllRouteTypes() {
  RouteTypes types;
  ROUTE_TYPE("failover", ReadFailover);
  ROUTE_TYPE("gutter", ReadGutter);
  ROUTE_TYPE("warm_up", ReadWarmUp);
  return types;
}

}  // namespace carpool
