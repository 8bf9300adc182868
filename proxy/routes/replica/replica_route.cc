#include "proxy/routes/replica/replica_route.h"

#include <numeric>

#include "proxy/routes/lease/placeholders.h"
#include "proxy/routes/replica/replicated_write.h"
#include "proxy/routes/replica/restore.h"
#include "proxy/routes/replica/switchover_route.h"
#include "proxy/routes/specs.h"
#include "proxy/routing/route_walk.h"

namespace carpool {
namespace {

// With cache_aside, a set that comes later than this after a miss is no fill.
constexpr Duration kFillTime = std::chrono::seconds(10);

void WalkReplicas(RouteWalk& walk, const RouteSpec& self) {
  const size_t index = walk.topology.config.PoolIndex(self.pool);
  const Topology::Pool& pool = walk.topology.pools[index];
  const size_t servers = pool.servers.size();
  std::vector<size_t> ranked(servers + self.children.size());
  std::iota(ranked.begin(), ranked.end(), 0);
  std::ranges::sort(ranked, std::greater(), [&](size_t i) {
    return RendezvousScore(
        Hash(i < servers ? pool.members[i].name : self.children[i - servers].pool),
        Hash(walk.key()));
  });
  for (const size_t i : ranked) {
    const std::string share = walk.live == nullptr ? ""
                                                   : fmt::format("{:.1f}% of reads to ",
                                                                 100 * walk.live->shares[index][i]);
    i < servers ? walk.VisitServer(pool.servers[i], share)
                : walk.Visit(self.children[i - servers], share);
  }
}

}  // namespace

class ReplicaRoute::DeletesOnlyRoute final : public ParentRoute {
 public:
  DeletesOnlyRoute(RouteContext& context, Route& child) : ParentRoute(context, {&child}) {
    name_hash = child.name_hash;
  }

  void Send(Operation& operation) override {
    if (KeepsValue(operation.request)) return operation.Fail(Failure::kUnavailable);
    if (IsUnconditional(operation.request) && !IsStore(operation.request.command))
      return children_[0]->Send(operation);
    DeleteInstead(operation).Start();
  }
  Availability AvailabilityOf(const Operation& operation) const override {
    return {.gets_only_deletes = children_[0]->AvailabilityOf(operation).up()};
  }

 private:
  Coroutine DeleteInstead(Operation& write) {
    const OperationPtr removal = Spawn(write, DeleteRequest(write.request.key));
    co_await Ask(*children_[0], *removal);
    write.Fail(Failure::kUnavailable);
  }
};

ReplicaRoute::ReplicaRoute(RouteContext& context, const Routes& replicas, const std::string& pool,
                           const std::vector<bool>& deletes_only, Replicas old_homes)
    : ParentRoute(context, replicas),
      pool_(context.topology.config.PoolIndex(pool)),
      old_homes_(std::move(old_homes)),
      replicas_(Members(deletes_only), /*in_order=*/!config_.replicated) {}

Routes ReplicaRoute::Members(const std::vector<bool>& deletes_only) {
  Routes members = children_;
  for (size_t i = 0; i < deletes_only.size(); ++i) {
    if (deletes_only[i])
      members[i] =
          wrappers_.emplace_back(std::make_unique<DeletesOnlyRoute>(context_, *members[i])).get();
  }
  return members;
}

void ReplicaRoute::Observe(const RoutingTable& table) {
  // A new home is read first, so that it gets the keys that are in demand first.
  replicas_.set_shares(config_.replicated ? table.shares[pool_] : std::vector<double>{0, 1});
  lacks_cas_ = std::ranges::any_of(table.topology->pools[pool_].all_servers, [&](size_t server) {
    return !table.servers[server].traits.has_cas;
  });
}

Availability ReplicaRoute::AvailabilityOf(const Operation& operation) const {
  Availability any;
  for (uint32_t i = 0; i < replicas_.size(); ++i) any |= replicas_[i].AvailabilityOf(operation);
  return any;
}

void ReplicaRoute::Send(Operation& operation) {
  const Request& request = operation.request;
  if (operation.context.purpose == Purpose::kRestore) return RefillKey(operation).Start();
  if (cache_aside_ && operation.context.token != nullptr) {
    Route* granter = ReplicaIn(*operation.context.token);
    if (granter != nullptr && granter->Serves(operation)) return granter->Send(operation);
  }
  if (IsRead(request)) return reads_.Start(operation, NeedsPrimary(operation));
  if (cache_aside_ && KeepsValue(request) && !NeedsPrimary(operation)) {
    uint32_t replica = replicas_.Draw(operation);
    if (!replicas_[replica].Serves(operation) || replicas_.IsSlow(operation, replica))
      replica = replicas_.Other(operation, replica);
    if (replica != ReplicaChoice::kNone) {
      operation.Then(*this, replica);
      return replicas_[replica].Send(operation);
    }
  }
  const auto miss = cache_aside_ ? context_.state.fills.Take(operation, owner_) : std::nullopt;
  if (miss && operation.is_clients() && IsStore(request.command) && IsUnconditional(request)) {
    const bool lost = miss->lost;
    Route* missed = ReplicaIn(miss->token);
    if (missed != nullptr && missed->Serves(operation))
      return Fill(operation, *missed, lost).Start();
  }
  Write(operation);
}

// A cas value is good on one server only, and a client's must bring it to the same one.
// Without cas values, only the primary is sure to have a key that has been changed in place.
bool ReplicaRoute::NeedsPrimary(const Operation& operation) const {
  const Request& request = operation.request;
  if (lacks_cas_ && !cache_aside_) return true;
  const FillToken* token = operation.context.token;
  if (request.command == Command::kGet || (cache_aside_ && token != nullptr && token->any_replica))
    return false;
  return request.command != Command::kMetaGet || request.meta.HasAny("cC");
}

Route* ReplicaRoute::ReplicaIn(const FillToken& token) const {
  for (uint32_t i = 0; i < replicas_.size(); ++i) {
    if (token.Find(replicas_[i].name_hash)) return &replicas_[i];
  }
  return nullptr;
}

// For a lease attempt with cache_aside.
void ReplicaRoute::OnDone(Operation& attempt, uint32_t replica) {
  if (attempt.worth_retrying() && std::exchange(attempt.context.may_retry, false)) {
    attempt.Rewind();
    return Send(attempt);
  }
  OnRead(attempt, {replica, false});
}

void ReplicaRoute::OnRead(Operation& read, ReplicaReads::Result result) {
  if (cache_aside_) {
    // So that the fill can go back to the replica that missed.
    const uint64_t replica = replicas_[result.replica].name_hash;
    if (read.context.token != nullptr && read.request.meta.Has('N'))
      read.context.token->Add(replica);
    const bool missed = read.outcome.status == Status::kMiss ||
                        (read.outcome.meta.HasAny("WZ") && read.body.empty());
    if (missed && read.is_clients()) {
      FillTracker::Miss miss{.lost = read.attempt.lost,
                             .at = reactor_.loop.now(),
                             .forget_at = reactor_.loop.now() + kFillTime};
      miss.token.Add(replica);
      context_.state.fills.Note(read, miss, owner_);
    } else {
      // A set after a hit is an update, whatever missed before.
      context_.state.fills.Take(read, owner_);
    }
  } else if (result.missed_before && !lacks_cas_) {
    if (NeedsPrimary(read)) return RestoreAndReadAgain(read).Start();
    if (context_.MayDetach())
      context_.Detach(RestoreInBackground(Spawn(read, Probe(read.request.key)))).Start();
  }
  read.Finish();
}

// For a key that no client waits for.
Coroutine ReplicaRoute::RefillKey(Operation& operation) {
  operation.context.purpose = Purpose::kRepair;
  const SubRequests requests(reactor_, operation, guard_seconds_, &context_.state.sleepers);
  Restored restored;
  const Replicas replicas = replicas_.Ranked(operation);
  // A replica's own refill begins again when it returns. A shard has nothing but this copy.
  restored.complete = config_.replicated || requests.Serving(replicas).size() == replicas.size();
  if (restored.complete)
    co_await Refill(requests, replicas, restored, /*moves=*/!config_.replicated);
  if (!restored.complete) operation.SetFailure(Failure::kUnavailable);
  operation.Finish();
}

// For a read whose cas value must be that of whoever decides.
Coroutine ReplicaRoute::RestoreAndReadAgain(Operation& read) {
  const SubRequests requests(reactor_, read, guard_seconds_);
  Restored restored;
  co_await Restore(requests, replicas_.Ranked(read), restored);
  if (restored.holder != nullptr) {
    const OperationPtr again = Spawn(read, read.request);
    if (again->request.command == Command::kMetaGet) again->request.meta.Add('f');
    co_await Ask(*restored.holder, *again);
    if (Holds(*again)) read.TakeOutcome(*again);
  }
  read.Finish();
}

Coroutine ReplicaRoute::RestoreInBackground(OperationPtr probe) {
  probe->context = {.traffic = probe->context.traffic, .purpose = Purpose::kRepair};
  const SubRequests requests(reactor_, *probe, guard_seconds_, &context_.state.sleepers);
  Restored restored;
  co_await Restore(requests, replicas_.Ranked(*probe), restored);
}

void ReplicaRoute::Write(Operation& operation) {
  WriteToReplicas(
      reactor_, operation, replicas_.Ranked(operation),
      {cache_aside_ ? WritePolicy::kCacheAside : WritePolicy::kAll, !cache_aside_, config_.name,
       &context_.state.sleepers, old_homes_.empty() ? nullptr : &old_homes_, guard_seconds_})
      .Start();
}

Coroutine ReplicaRoute::Fill(Operation& operation, Route& replica, bool lost) {
  if (lost) {
    co_await RefuseFill(reactor_, replica, operation, /*late=*/false);
  } else {
    co_await Ask(replica, operation);
  }
  if (!operation.failed()) co_return operation.Finish();
  operation.Rewind();
  Write(operation);
}

RouteSpec ReplicaSpec(const PoolConfig& pool) {
  RouteSpec spec{
      .summary =
          "replicated; a get goes to any replica by share, and the first that is up decides writes",
      .pool = pool.name,
      .roles = role::kSeveralHomes | role::kHiddenErrors | role::kReplica,
      .redundant = true,
      .restores = pool.writes == WritePolicy::kAll,
      .build = Builds<ReplicaRoute>(pool.name),
      .walk = WalkReplicas};
  if (pool.migration) {
    spec.build = [name = pool.name, phase = pool.migration->phase](RouteContext& context,
                                                                   const Routes& replicas) {
      const size_t index = context.topology.config.PoolIndex(name);
      return std::make_unique<SwitchoverRoute>(context, replicas,
                                               context.topology.config.pools[index],
                                               context.topology.pools[index].changes, phase);
    };
  }
  for (const std::string& name : pool.replica_pools) spec.children.push_back({name});
  return spec;
}

}  // namespace carpool
