#include "proxy/routes/shorthand.h"

#include "proxy/routes/shard_route.h"
#include "proxy/routes/specs.h"

namespace carpool {
namespace {

RouteChild Unnamed(RouteSpec spec) { return {.route = Share(std::move(spec))}; }

RouteSpecPtr MembersOf(const PoolConfig& pool) {
  if (pool.route != nullptr) return pool.route;
  if (pool.replicated) return Share(ReplicaSpec(pool));
  if (pool.migration) return Share(MigrationSpec(pool));
  return Share(pool.auto_eject ? EjectSpec(pool) : ShardSpec(pool));
}

RouteSpecPtr RootOf(const ListenerConfig& listener) {
  std::vector<RouteChild> children;
  for (const RouteConfig& route : listener.routes) {
    RouteChild child{route.pool};
    if (route.leases.mode != LeaseMode::kOff) child = Unnamed(LeaseSpec(child, route.leases));
    if (!route.markers.empty() || !route.broadcast.empty())
      child = Unnamed(RegionSpec(child, route));
    children.push_back(child);
  }
  return Share(PrefixSpec(listener.routes, children));
}

}  // namespace

RouteGraph ExpandRoutes(const Config& config) {
  RouteGraph graph;
  for (const PoolConfig& pool : config.pools) {
    RouteSpecPtr spec = graph.members[pool.name] = MembersOf(pool);
    if (!pool.gutter.empty())
      spec = Share(GutterSpec({.route = spec}, {pool.gutter}, pool.gutter_ttl_seconds));
    if (!pool.warm_from.empty())
      spec = Share(WarmUpSpec({.route = spec}, {pool.warm_from}, pool.name));
    if (pool.moves_elsewhere) spec = Share(LeftOutSpec({.route = spec}, pool));
    graph.pools[pool.name] = spec;
  }
  for (const ListenerConfig& listener : config.listeners) graph.roots.push_back(RootOf(listener));
  return graph;
}

}  // namespace carpool
