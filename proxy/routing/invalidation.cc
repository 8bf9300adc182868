#include "proxy/routing/invalidation.h"

#include <set>

#include "balancer/hash.h"
#include "proxy/routing/requests.h"
#include "proxy/routing/route_walk.h"
#include "proxy/routing/severity.h"

namespace carpool {
namespace {

OperationPtr SpawnUntracked(ReactorContext& reactor, const Operation& write,
                            const Request& request) {
  OperationPtr operation = reactor.operations.Spawn(write, request);
  operation->context.token = nullptr;
  return operation;
}

}  // namespace

Coroutine InvalidateOthers(ReactorContext& reactor, const Operation& write,
                           std::span<Route* const> others, Route* holder) {
  if (others.empty()) co_return;
  const std::string_view key = write.request.key;
  absl::InlinedVector<OperationPtr, 8> looks;
  absl::InlinedVector<OperationPtr, 8> removals;
  WaitGroup group;
  for (size_t i = 0; holder != nullptr && i <= others.size(); ++i) {
    looks.push_back(SpawnUntracked(reactor, write, Probe(key, field::kValue)));
    group.Send(i < others.size() ? *others[i] : *holder, *looks.back());
  }
  co_await group;
  for (size_t i = 0; i < others.size(); ++i) {
    if (holder != nullptr && AreAlike(*looks[i], *looks.back())) continue;
    removals.push_back(SpawnUntracked(reactor, write, DeleteRequest(key)));
    group.Send(*others[i], *removals.back());
  }
  co_await group;
}

SingleWriterRoute::SingleWriterRoute(RouteContext& context, Routes children,
                                     const std::vector<RouteChild>& specs)
    : ParentRoute(context, std::move(children)) {
  std::set<size_t> all;
  for (const RouteChild& child : specs) {
    const RouteWalk walk(context.topology, context.topology.graph->Resolve(child));
    for (const RouteWalk::Place& place : walk.pools) {
      const PoolConfig& pool = context.topology.config.pools[place.index];
      if (pool.writes == WritePolicy::kCacheAside) miss_owners_.push_back(Hash(pool.name));
    }
    std::set<size_t> own;
    for (const RouteWalk::Place& server : walk.servers) own.insert(server.index);
    all.merge(own);
    share_servers_ |= !own.empty();
  }
  servers_.assign(all.begin(), all.end());
}

void SingleWriterRoute::Observe(const RoutingTable& table) {
  has_proxies_ = std::ranges::any_of(servers_, [&](size_t server) {
    return table.servers[server].traits.is_proxy || !table.servers[server].traits.surveyed;
  });
}

void SingleWriterRoute::ForgetMisses(const Operation& operation) const {
  if (IsStore(operation.request.command) && IsUnconditional(operation.request)) return;
  for (const uint64_t owner : miss_owners_) context_.state.fills.Take(operation, owner);
}

Coroutine SingleWriterRoute::Settle(const Operation& write, Route& decider,
                                    const RouteList& others) {
  const Command command = ClassicCommand(write.request);
  const bool deletes = command == Command::kDelete;
  const bool may_have_changed = write.ok() || write.failed() || IsFailoverError(write) ||
                                (deletes && write.outcome.status == Status::kMiss);
  if (command == Command::kTouch || !may_have_changed) co_return;
  const bool compares = write.ok() && !deletes && (share_servers_ || has_proxies_);
  Route* const holder = compares ? &decider : nullptr;
  co_await InvalidateOthers(reactor_, write, others, holder);
}

}  // namespace carpool
