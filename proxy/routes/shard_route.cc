#include "proxy/routes/shard_route.h"

#include "balancer/hash.h"
#include "proxy/routing/route_walk.h"

namespace carpool {

RouteSpec ShardSpec(const PoolConfig& pool) {
  return {.pool = pool.name,
          .build =
              [name = pool.name](RouteContext& context, Routes servers) {
                return std::make_unique<ShardRoute>(context, std::move(servers),
                                                    context.topology.PoolNamed(name).placement);
              },
          .walk =
              [](RouteWalk& walk, const RouteSpec& self) {
                const Topology::Pool& shards = walk.topology.PoolNamed(self.pool);
                const size_t home = shards.placement->Pick(walk.key(), Hash(walk.key()));
                walk.Say(fmt::format("sharded by {} over {} servers",
                                     Name(shards.placement->scheme().distribution),
                                     shards.servers.size()));
                walk.VisitServer(
                    shards.servers[home], "",
                    fmt::format(": the key's hash falls to '{}', of weight {}",
                                shards.members[home].name, shards.members[home].weight));
              }};
}

void ShardRoute::Send(Operation& operation) {
  operation.context.in_wire_order = operation.context.direct_to == this;
  if (IsRead(operation.request) && std::exchange(operation.context.may_retry, false))
    operation.Then(*this);
  Home(operation).Send(operation);
}

void ShardRoute::OnDone(Operation& operation, uint32_t /*note*/) {
  if (!operation.worth_retrying() || operation.refused() ||
      operation.attempt.failure == Failure::kOverloaded || operation.entry.pinned ||
      !AvailabilityOf(operation).up()) {
    return operation.Finish();
  }
  reactor_.counters.Add(Counter::kRetries);
  operation.Rewind();
  // It is now behind whatever came after it.
  operation.context.in_wire_order = false;
  Home(operation).Send(operation);
}

}  // namespace carpool
