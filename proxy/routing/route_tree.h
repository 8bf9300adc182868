// Builds and owns one reactor's routes for one topology.
#pragma once

#include <map>

#include "proxy/routing/parent_route.h"
#include "proxy/upstream/upstream_set.h"

namespace carpool {

class RouteTree final : public RouteSet {
 public:
  RouteTree(ReactorContext& reactor, UpstreamSet& upstreams, RouteState& state,
            std::shared_ptr<const Topology> topology);

  RootRoute Root(size_t listener) override { return roots_[listener]; }
  // `table` has this tree's topology.
  void Observe(const RoutingTable& table) {
    for (const std::unique_ptr<Route>& route : owned_) route->Observe(table);
  }
  void Restore(const RestoreKeys& batch) { context_.Detach(RestoreAll(batch)).Start(); }
  uint64_t generation() const { return topology_->generation; }

 private:
  Coroutine RestoreAll(RestoreKeys batch);
  const RootRoute& Build(const RouteSpec& spec);
  Routes BuildServers(const std::string& pool);

  UpstreamSet& upstreams_;
  std::shared_ptr<const Topology> topology_;
  RouteContext context_;
  std::vector<std::unique_ptr<Route>> owned_;
  std::map<const RouteSpec*, RootRoute> built_;
  std::vector<RootRoute> roots_;
};

}  // namespace carpool
