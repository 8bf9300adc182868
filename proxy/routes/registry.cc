#include "proxy/routes/registry.h"

namespace carpool {

// It declares the function too, so that a route needs no header.
#define ROUTE_TYPE(name, read)  \
  RouteSpec read(RouteReader&); \
  types[name] = read

RouteTypes AllRouteTypes() {
  RouteTypes types;
  ROUTE_TYPE("big_values", ReadBigValues);
  ROUTE_TYPE("by_command", ReadByCommand);
  ROUTE_TYPE("by_prefix", ReadByPrefix);
  ROUTE_TYPE("discard", ReadDiscard);
  ROUTE_TYPE("error", ReadError);
  ROUTE_TYPE("error_failover", ReadErrorFailover);
  ROUTE_TYPE("failover", ReadFailover);
  ROUTE_TYPE("fan_out", ReadFanOut);
  ROUTE_TYPE("gutter", ReadGutter);
  ROUTE_TYPE("hash", ReadHashRoute);
  ROUTE_TYPE("hide_failures", ReadHideFailures);
  ROUTE_TYPE("miss_failover", ReadMissFailover);
  ROUTE_TYPE("rate_limit", ReadRateLimit);
  ROUTE_TYPE("routing_prefix", ReadRoutingPrefix);
  ROUTE_TYPE("shadow", ReadShadow);
  ROUTE_TYPE("strip_prefix", ReadStripPrefix);
  ROUTE_TYPE("ttl", ReadTtlRoute);
  ROUTE_TYPE("warm_up", ReadWarmUp);
  return types;
}

}  // namespace carpool
