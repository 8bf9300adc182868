// Builds and owns one reactor's routes for one topology.
#pragma once

#include <map>
#include <memory>
#include <vector>

#include "proxy/core/route.h"
#include "proxy/core/table.h"
#include "proxy/routes/debtors.h"
#include "proxy/routes/lease_book.h"
#include "proxy/routes/waiting_room.h"
#include "proxy/upstream/upstream_set.h"

namespace carpool {

class EjectRoute;
class ReplicaRoute;

// What one reactor's routes remember across reloads.
struct Books {
  explicit Books(Workshop& workshop)
      : debtors(workshop), leases(workshop), waiting_room(workshop.loop) {}

  Debtors debtors;
  LeaseBook leases;
  WaitingRoom waiting_room;
};

class RouteTree final : public RouteSet {
 public:
  RouteTree(Workshop& workshop, UpstreamSet& upstreams, Books& books,
            std::shared_ptr<const Topology> topology);

  Entrance Root(size_t listener) override { return roots_[listener]; }

  // Passes on the replicas' shares and the servers' health. `table` has this tree's topology.
  void SetShares(const Table& table);

 private:
  Route& PoolRoute(size_t index);
  Route& PoolRoute(const std::string& name) { return PoolRoute(topology_->config.PoolIndex(name)); }
  Route& BuildPool(size_t index);
  Route& BuildSteps(const RouteConfig& config, Route* markers);
  PoolCounters& CountersOf(const std::string& pool);
  Entrance BuildRoot(const std::vector<RouteConfig>& routes);

  template <typename Kind, typename... Arguments>
  Kind& Add(Arguments&&... arguments);

  Workshop& workshop_;
  UpstreamSet& upstreams_;
  Books& books_;
  std::shared_ptr<const Topology> topology_;
  std::vector<std::unique_ptr<Route>> owned_;
  std::vector<Route*> pools_;
  std::map<size_t, ReplicaRoute*> replicated_pools_;
  std::vector<EjectRoute*> ejecting_pools_;
  std::vector<Entrance> roots_;
};

}  // namespace carpool
