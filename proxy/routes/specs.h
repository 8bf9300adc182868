// The routes that a file's keys stand for. Each one's contract is in its own file.
#pragma once

#include "proxy/routing/route_spec.h"

namespace carpool {

RouteSpec EjectSpec(const PoolConfig& pool);
RouteSpec MigrationSpec(const PoolConfig& pool);
RouteSpec LeftOutSpec(RouteChild next, const PoolConfig& pool);
RouteSpec ReplicaSpec(const PoolConfig& pool);
RouteSpec GutterSpec(RouteChild normal, RouteChild gutter, int32_t ttl_seconds);
// Its hits and copies count towards `pool`.
RouteSpec WarmUpSpec(RouteChild cold, RouteChild warm, const std::string& pool);
RouteSpec LeaseSpec(RouteChild next, const LeaseConfig& config);
RouteSpec MarkerSpec(const RouteConfig& config);
RouteSpec RegionSpec(RouteChild next, const RouteConfig& config);
// `children` is parallel to `routes`.
RouteSpec PrefixSpec(const std::vector<RouteConfig>& routes, std::vector<RouteChild> children);

// The key of a key's remote marker.
std::string MarkerKey(std::string_view key);
inline constexpr std::string_view kMarkerValue = "1";

}  // namespace carpool
