#include "proxy/routing/route_tree.h"

#include "balancer/hash.h"
#include "proxy/routing/flush_route.h"
#include "proxy/routing/requests.h"
#include "proxy/routing/server_route.h"

namespace carpool {

RouteTree::RouteTree(ReactorContext& reactor, UpstreamSet& upstreams, RouteState& state,
                     std::shared_ptr<const Topology> topology)
    : upstreams_(upstreams),
      topology_(std::move(topology)),
      context_{reactor, state, *topology_, *this} {
  for (size_t i = 0; i < topology_->graph->roots.size(); ++i) {
    const RouteSpec& root = *topology_->graph->roots[i];
    roots_.push_back(Build(root));
    if (!root.build)
      roots_.back().pool = &context_.CountersOf(topology_->config.listeners[i].routes[0].pool);
  }
}

Coroutine RouteTree::RestoreAll(RestoreKeys batch) {
  const auto spec = topology_->graph->members.find(batch.pool);
  const auto pool =
      spec == topology_->graph->members.end() ? built_.end() : built_.find(spec->second.get());
  if (pool != built_.end() && context_.MayDetach()) {
    std::vector<OperationPtr> restores;
    WaitGroup group;
    for (const std::string& key : std::exchange(batch.keys, {})) {
      Operation& restore =
          *restores.emplace_back(context_.reactor.operations.Make(Probe(key), Hash(key)));
      restore.context.purpose = Purpose::kRestore;
      // Clients' small requests do not wait behind values of any size.
      restore.context.traffic = TrafficClass::kWide;
      group.Send(*pool->second.route, restore);
    }
    co_await group;
    for (const OperationPtr& restore : restores) {
      if (restore->failed()) batch.keys.emplace_back(restore->request.key);
    }
  }
  context_.reactor.control.Post(std::move(batch));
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

// A server that is listed under several names has one route. The old shards of a migration come
// last.
Routes RouteTree::BuildServers(const std::string& pool) {
  const size_t index = topology_->config.PoolIndex(pool);
  const bool tagged = (topology_->pools[index].roles & role::kSeveralHomes) != 0;
  std::map<size_t, Route*> by_server;
  Routes routes;
  const Topology::Pool& layout = topology_->pools[index];
  std::vector<size_t> members = layout.servers;
  if (layout.old_placement != nullptr)
    members.insert(members.end(), layout.old_servers.begin(), layout.old_servers.end());
  for (const size_t member : members) {
    const Topology::Server& server = topology_->servers[member];
    if (!by_server.contains(member)) {
      owned_.push_back(std::make_unique<ServerRoute>(
          upstreams_.Get(server, topology_->config.pools[index].upstream),
          context_.state.unconfirmed, tagged ? server.cas_tag : 0,
          (topology_->pools[index].roles & role::kReplica) != 0));
      context_.servers[member] = owned_.back().get();
    }
    routes.push_back(by_server.try_emplace(member, owned_.back().get()).first->second);
    routes.back()->name_hash =
        Hash(layout.placement == nullptr ? layout.members[routes.size() - 1].name : server.id);
  }
  return routes;
}

}  // namespace carpool
