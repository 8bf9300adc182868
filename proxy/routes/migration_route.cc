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
        layout_(context.topology.PoolNamed(pool)),
        config_(context.topology.config.pools[context.topology.config.PoolIndex(pool)]) {}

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
    SwitchoverRoute* pair = PairOf(operation);
    if (pair == nullptr) return ShardRoute::Send(operation);
    pair->Send(operation, *this);
  }

 private:
  Migration::Phase PhaseOf(size_t old) const {
    return migration_.dead.contains(context_.topology.servers[layout_.old_servers[old]].id)
               ? Migration::Phase::kHandedOver
               : migration_.phase;
  }

  // Null for a key that stays.
  SwitchoverRoute* PairOf(const Operation& operation) const {
    const size_t old = layout_.old_placement->Pick(operation.request.key, operation.hash);
    const std::array homes = {children_[layout_.servers.size() + old], &Home(operation)};
    if (homes[0] == homes[1]) return nullptr;
    std::unique_ptr<SwitchoverRoute>& pair = pairs_[homes];
    if (pair == nullptr) {
      pair = std::make_unique<SwitchoverRoute>(
          context_, Routes(homes.begin(), homes.end()), config_,
          std::vector{Migration::Change::kLeaves, Migration::Change::kJoins}, PhaseOf(old));
      pair->Observe(table_);
    }
    return pair.get();
  }

  const Topology::Pool& layout_;
  const PoolConfig& config_;
  const Migration migration_ = config_.migration.value_or(Migration());
  RoutingTable table_;
  // Made at first use.
  mutable std::map<std::array<Route*, 2>, std::unique_ptr<SwitchoverRoute>> pairs_;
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
