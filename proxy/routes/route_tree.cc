#include "proxy/routes/route_tree.h"

#include <algorithm>
#include <utility>

#include "balancer/hash.h"
#include "proxy/routes/eject_route.h"
#include "proxy/routes/gutter_route.h"
#include "proxy/routes/lease_route.h"
#include "proxy/routes/marker_route.h"
#include "proxy/routes/prefix_route.h"
#include "proxy/routes/region_route.h"
#include "proxy/routes/replica_route.h"
#include "proxy/routes/shard_route.h"
#include "proxy/routes/warm_route.h"

namespace carpool {

RouteTree::RouteTree(Workshop& workshop, UpstreamSet& upstreams, Books& books,
                     std::shared_ptr<const Topology> topology)
    : workshop_(workshop),
      upstreams_(upstreams),
      books_(books),
      topology_(std::move(topology)),
      pools_(topology_->pools.size()) {
  for (const ListenerConfig& listener : topology_->config.listeners) {
    roots_.push_back(BuildRoot(listener.routes));
  }
}

void RouteTree::SetShares(const Table& table) {
  const auto lacks_cas = [&](size_t server) { return !table.servers[server].traits.has_cas; };
  for (const auto& [pool, route] : replicated_pools_) {
    route->Observe(table.shares[pool],
                   std::ranges::any_of(AllServers(*topology_, pool), lacks_cas));
  }
  for (EjectRoute* route : ejecting_pools_) route->Observe(table);
}

template <typename Kind, typename... Arguments>
Kind& RouteTree::Add(Arguments&&... arguments) {
  owned_.push_back(std::make_unique<Kind>(std::forward<Arguments>(arguments)...));
  return static_cast<Kind&>(*owned_.back());
}

PoolCounters& RouteTree::CountersOf(const std::string& pool) {
  return (*topology_->pools[topology_->config.PoolIndex(pool)].counters)[workshop_.reactor];
}

RouteSet::Entrance RouteTree::BuildRoot(const std::vector<RouteConfig>& routes) {
  std::vector<PrefixRoute::Branch> branches;
  branches.reserve(routes.size());
  for (const RouteConfig& route : routes) {
    Route* markers = nullptr;
    if (!route.markers.empty()) {
      markers = &Add<MarkerRoute>(workshop_, PoolRoute(route.markers), route.marker_ttl_seconds);
      branches.push_back({MarkerKey(route.prefix), markers, &CountersOf(route.markers)});
    }
    branches.push_back({route.prefix, &BuildSteps(route, markers), &CountersOf(route.pool)});
  }
  if (branches.size() == 1 && branches[0].prefix.empty())
    return {branches[0].route, branches[0].pool};
  return {&Add<PrefixRoute>(workshop_.operations, std::move(branches)), nullptr};
}

Route& RouteTree::BuildSteps(const RouteConfig& config, Route* markers) {
  Route* route = &PoolRoute(config.pool);
  if (config.leases.mode != LeaseMode::kOff) {
    route = &Add<LeaseRoute>(workshop_, books_.leases, books_.waiting_room, *route, config.leases);
  }
  if (markers == nullptr && config.broadcast.empty()) return *route;
  return Add<RegionRoute>(workshop_, books_.debtors, *topology_, config, *route, markers);
}

Route& RouteTree::PoolRoute(size_t index) {
  if (pools_[index] != nullptr) return *pools_[index];
  pools_[index] = &BuildPool(index);
  const std::string& warm = topology_->config.pools[index].warm_from;
  if (!warm.empty()) {
    pools_[index] = &Add<WarmRoute>(workshop_, *pools_[index], PoolRoute(warm),
                                    CountersOf(topology_->config.pools[index].name));
  }
  return *pools_[index];
}

Route& RouteTree::BuildPool(size_t index) {
  const Topology::Pool& pool = topology_->pools[index];
  const std::vector<PoolConfig>& configs = topology_->config.pools;
  const PoolConfig& config = configs[index];

  std::vector<ServerRoute*> servers;
  for (const size_t member : pool.servers) {
    const Topology::Server& server = topology_->servers[member];
    servers.push_back(&Add<ServerRoute>(upstreams_.Get(server, config.upstream), books_.debtors,
                                        pool.several_homes ? server.cas_tag : 0));
  }

  if (config.replicated) {
    std::vector<ReplicaRoute::Replica> replicas;
    replicas.reserve(servers.size() + pool.replica_pools.size());
    for (size_t i = 0; i < servers.size(); ++i) {
      replicas.push_back({servers[i], Hash(pool.members[i].name)});
    }
    for (const size_t other : pool.replica_pools) {
      replicas.push_back({&PoolRoute(other), Hash(configs[other].name)});
    }
    replicated_pools_[index] = &Add<ReplicaRoute>(workshop_, std::move(replicas), config.writes);
    return *replicated_pools_[index];
  }

  auto& shards = Add<ShardRoute>(workshop_, pool.placement, std::move(servers));
  if (config.auto_eject) {
    ejecting_pools_.push_back(&Add<EjectRoute>(workshop_, pool, shards, config.eject_ttl_seconds));
    return *ejecting_pools_.back();
  }
  if (config.gutter.empty()) return shards;
  const size_t gutter = topology_->config.PoolIndex(config.gutter);
  return Add<GutterRoute>(workshop_, shards, PoolRoute(gutter), config.gutter_ttl_seconds,
                          configs[gutter].upstream.deadline);
}

}  // namespace carpool
