#include "proxy/routing/route_tree.h"

#include "balancer/hash.h"
#include "proxy/routing/flush_route.h"
#include "proxy/routing/server_route.h"

namespace carpool {

RouteTree::RouteTree(ReactorContext& reactor, UpstreamSet& upstreams, RouteState& state,
                     std::shared_ptr<const Topology> topology)
    : upstreams_(upstreams), topology_(std::move(topology)), context_{reactor, state, *topology_, *this} {
  for (size_t i = 0; i < topology_->graph->roots.size(); ++i) {
    const RouteSpec& root = *topology_->graph->roots[i];
    roots_.push_back(Build(root));
    if (!root.build)
      roots_.back().pool = &context_.CountersOf(topology_->config.listeners[i].routes[0].pool);
  }
}

const RouteSet::RootRoute& RouteTree::Build(const RouteSpec& spec) {
  if (const auto known = built_.find(&spec); known != built_.end()) return known->second;
  Routes children = spec.pool.empty() ? Routes() : BuildServers(spec.pool);
  Routes flushed = children;
  for (const RouteChild& child : spec.children) {
    if ((child.roles & role::kBroadcasts) != 0) continue;
    const RootRoute& built = Build(topology_->graph->Resolve(child));
    children.push_back(built.route);
    if (!child.pool.empty()) built.route->name_hash = Hash(child.pool);
    // One cluster's flush says nothing about the region's database.
    if ((child.roles & role::kMarkers) == 0) flushed.push_back(built.flush);
  }
  owned_.push_back(std::make_unique<FlushRoute>(context_, std::move(flushed), spec));
  Route* const flush = owned_.back().get();
  if (spec.build) owned_.push_back(spec.build(context_, children));
  return built_[&spec] = {spec.build ? owned_.back().get() : children.front(), flush};
}

// A server that is listed under several names has one route.
Routes RouteTree::BuildServers(const std::string& pool) {
  const size_t index = topology_->config.PoolIndex(pool);
  const bool tagged = (topology_->pools[index].roles & role::kSeveralHomes) != 0;
  std::map<size_t, Route*> by_server;
  Routes routes;
  for (const size_t member : topology_->pools[index].servers) {
    const Topology::Server& server = topology_->servers[member];
    if (!by_server.contains(member)) {
      owned_.push_back(std::make_unique<ServerRoute>(
          upstreams_.Get(server, topology_->config.pools[index].upstream),
          context_.state.unconfirmed, tagged ? server.cas_tag : 0));
    }
    routes.push_back(by_server.try_emplace(member, owned_.back().get()).first->second);
    routes.back()->name_hash = Hash(topology_->pools[index].members[routes.size() - 1].name);
  }
  return routes;
}

}  // namespace carpool
