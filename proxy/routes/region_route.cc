#include "proxy/routes/region_route.h"

#include <span>

#include "balancer/hash.h"
#include "proxy/routes/marker_route.h"

namespace carpool {

RegionRoute::RegionRoute(Workshop& workshop, Debtors& debtors, const Topology& topology,
                         const RouteConfig& config, Route& next, Route* markers)
    : workshop_(workshop),
      debtors_(debtors),
      topology_(topology),
      next_(next),
      markers_(markers),
      mark_deletes_(config.mark_deletes) {
  for (const std::string& name : config.broadcast) {
    const Topology::Pool& pool = topology.pools[topology.config.PoolIndex(name)];
    targets_.push_back(&pool);
    for (const size_t replica : pool.replica_pools) targets_.push_back(&topology.pools[replica]);
  }
}

void RegionRoute::Send(Operation& operation) {
  const Command command = operation.request.command;
  const bool deletes = command == Command::kDelete || command == Command::kMetaDelete;
  if (!deletes || operation.origin.refills || operation.request.source == Source::kBroadcast) {
    return next_.Send(operation);
  }
  Invalidate(operation).Start();
}

Job RegionRoute::Invalidate(Operation& operation) {
  const bool replicated = operation.request.source == Source::kReplication;
  // Before the delete, so that whoever misses finds it.
  if (mark_deletes_ && !replicated) co_await ChangeMarker(operation, /*sets=*/true);
  co_await Broadcast(operation);
  co_await Ask(next_, operation);
  if (markers_ != nullptr && replicated) co_await ChangeMarker(operation, /*sets=*/false);
  operation.Finish();
}

Job RegionRoute::Broadcast(const Operation& operation) {
  std::vector<OperationPtr> debts;
  Join join;
  for (const Topology::Pool* pool : targets_) {
    std::span<const size_t> homes = pool->servers;
    if (pool->placement != nullptr) {
      homes = homes.subspan(pool->placement->Pick(operation.request.key, operation.hash), 1);
    }
    for (const size_t server : homes) {
      debts.push_back(workshop_.operations.Spawn(operation, operation.request));
      join.Expect(*debts.back());
      debtors_.Owe(topology_.servers[server].id, *debts.back(), /*broadcast=*/true);
    }
  }
  workshop_.counters.Add(Counter::kBroadcastDeletes, debts.size());
  co_await join;
}

Job RegionRoute::ChangeMarker(const Operation& operation, bool sets) {
  const std::string key = MarkerKey(operation.request.key);
  Request request = sets ? MetaRequest(Command::kMetaSet, key) : DeleteRequest(key);
  if (sets) request.value_bytes = MarkerRoute::kValue.size();
  const OperationPtr change = workshop_.operations.Spawn(operation, request, Hash(key));
  if (sets) change->data.Append(MarkerRoute::kValue);
  co_await Ask(*markers_, *change);
}

}  // namespace carpool
