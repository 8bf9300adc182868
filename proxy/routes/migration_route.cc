// A sharded pool while its servers change. A key that stays goes its usual way. One that moves has
// its old and its new home for replicas, of which in some phases one only hears of deletes.
#include "proxy/routes/replica/switchover_route.h"
#include "proxy/routes/shard_route.h"
#include "proxy/routes/specs.h"
#include "proxy/routing/route_walk.h"

namespace carpool {
namespace {

class MigrationRoute final : public ShardRoute {
 public:
  MigrationRoute(RouteContext& context, Routes servers, const std::string& pool)
      : ShardRoute(context, std::move(servers), context.topology.PoolNamed(pool).placement),
        index_(context.topology.config.PoolIndex(pool)) {}

  void Observe(const RoutingTable& table) override {
    table_ = table;
    for (const auto& [homes, route] : pairs_) route->Observe(table);
  }

  Availability AvailabilityOf(const Operation& operation) const override {
    const Route* pair = PairOf(operation);
    return pair == nullptr ? ShardRoute::AvailabilityOf(operation)
                           : pair->AvailabilityOf(operation);
  }

  void Send(Operation& operation) override {
    Route* pair = PairOf(operation);
    pair == nullptr ? ShardRoute::Send(operation) : pair->Send(operation);
  }

 private:
  // Null for a key that stays.
  Route* PairOf(const Operation& operation) const {
    const Topology::Pool& pool = context_.topology.pools[index_];
    const size_t old = pool.old_placement->Pick(operation.request.key, operation.hash);
    const std::array homes = {children_[pool.servers.size() + old], &Home(operation)};
    if (homes[0] == homes[1]) return nullptr;
    std::unique_ptr<Route>& pair = pairs_[homes];
    if (pair == nullptr) {
      const PoolConfig& config = context_.topology.config.pools[index_];
      const Migration migration = config.migration.value_or(Migration());
      const Migration::Phase phase =
          migration.dead.contains(context_.topology.servers[pool.old_servers[old]].id)
              ? Migration::Phase::kHandedOver
              : migration.phase;
      pair = std::make_unique<SwitchoverRoute>(
          context_, Routes(homes.begin(), homes.end()), config,
          std::vector{Migration::Change::kLeaves, Migration::Change::kJoins}, phase);
      pair->Observe(table_);
    }
    return pair.get();
  }

  size_t index_;
  RoutingTable table_;
  mutable std::map<std::array<Route*, 2>, std::unique_ptr<Route>> pairs_;  // made at first use
};

}  // namespace

RouteSpec MigrationSpec(const PoolConfig& pool) {
  RouteSpec spec = ShardSpec(pool);
  spec.roles = role::kSeveralHomes;
  spec.restores = true;
  spec.build = Builds<MigrationRoute>(pool.name);
  spec.walk = [walk_home = spec.walk](RouteWalk& walk, const RouteSpec& self) {
    walk_home(walk, self);
    const Topology::Pool& shards = walk.topology.PoolNamed(self.pool);
    const size_t old = shards.old_servers[shards.old_placement->Pick(walk.key(), Hash(walk.key()))];
    if (old != walk.servers.back().index)
      walk.VisitServer(old, "while it moves, also its old home, ");
  };
  return spec;
}

}  // namespace carpool
