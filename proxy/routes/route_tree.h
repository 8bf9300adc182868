// Builds and owns one reactor's routes for one topology.
#pragma once

#include <map>
#include <memory>
#include <vector>

#include "proxy/core/route.h"
#include "proxy/core/table.h"
#include "proxy/routes/debtors.h"
#include "proxy/upstream/upstream_set.h"

namespace carpool {

class ReplicaRoute;

class RouteTree final : public RouteSet {
 public:
  RouteTree(Workshop& workshop, UpstreamSet& upstreams, Debtors& debtors,
            std::shared_ptr<const Topology> topology);

  Route& Root(size_t listener) override { return *roots_[listener]; }

  // `table` has this tree's topology.
  void SetShares(const Table& table);

 private:
  Route& PoolRoute(size_t index);
  Route& BuildPool(size_t index);
  Route& BuildRoot(const std::vector<RouteConfig>& routes);

  template <typename Kind, typename... Arguments>
  Kind& Add(Arguments&&... arguments);

  Workshop& workshop_;
  UpstreamSet& upstreams_;
  Debtors& debtors_;
  std::shared_ptr<const Topology> topology_;
  std::vector<std::unique_ptr<Route>> owned_;
  std::vector<Route*> pools_;
  std::map<size_t, ReplicaRoute*> replicated_pools_;
  std::vector<Route*> roots_;
};

}  // namespace carpool
