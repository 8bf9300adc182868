#include "proxy/routes/replica/switchover_route.h"

namespace carpool {
namespace {

// The item's high half counts writes, and wraps. Its low half counts those who have switched.
constexpr uint64_t kOneWrite = uint64_t{1} << 32;
constexpr Duration kRenewalPause = std::chrono::milliseconds(250);
constexpr Duration kDrainPoll = std::chrono::milliseconds(1);

// 0 if the server did not tell, which holds nothing up.
uint64_t CountIn(const Operation& answer) { return CounterIn(answer).value_or(0); }

}  // namespace

SwitchoverRoute::SwitchoverRoute(RouteContext& context, const Routes& replicas,
                                 const PoolConfig& pool, std::vector<Migration::Change> changes,
                                 Migration::Phase phase)
    : ParentRoute(context, replicas),
      pool_(pool),
      phase_(phase),
      key_(pool.migration.value_or(Migration()).Mark("switch")),
      // Longer than any proxy may lag, and too short to deceive the same migration after an undo.
      ttl_seconds_(std::chrono::ceil<std::chrono::seconds>(2 * pool.migration_delay).count() + 1),
      ranking_(replicas, /*in_order=*/!pool.replicated),
      switchovers_(replicas.size()) {
  const auto next = static_cast<Migration::Phase>(static_cast<int>(phase) + 1);
  for (size_t i = 0; phase < Migration::Phase::kHandedOver && i < replicas.size(); ++i) {
    if (i >= changes.size() || changes[i] != Migration::Change::kJoins)
      old_homes_.push_back(replicas[i]);
  }
  if (old_homes_.size() == replicas.size()) old_homes_.clear();
  // Above shards, a route that hides errors would take a write to a server that knows even less.
  const bool may_fail =
      pool.replicated || (context.topology.PoolNamed(pool.name).roles & role::kHiddenErrors) == 0;
  for (const Migration::Phase each : {phase, next}) {
    std::vector<bool> deletes_only;
    for (size_t i = 0; i < changes.size(); ++i) {
      deletes_only.push_back(Migration::OnlyDeletes(changes[i], each));
      if (Migration::SwitchesIn(changes[i], each))
        switchovers_[i] = {.phase = each, .begun = each == phase};
    }
    routes_.at(each == phase ? 0 : 1) = std::make_unique<ReplicaRoute>(
        context, replicas, pool.name, deletes_only,
        may_fail && each == Migration::Phase::kCopying ? old_homes_ : Replicas());
  }
}

void SwitchoverRoute::Observe(const RoutingTable& table) {
  for (const std::unique_ptr<ReplicaRoute>& route : routes_) route->Observe(table);
}

Availability SwitchoverRoute::AvailabilityOf(const Operation& operation) const {
  return RouteFor(switchovers_[ranking_.Top(operation)]).AvailabilityOf(operation);
}

// A route above would go elsewhere with the add, and relies on the deletes that a failure brings.
bool SwitchoverRoute::RefusesAdd(const Operation& operation, const Route& entry) const {
  const auto is_up = [&](const Route* it) { return it->AvailabilityOf(operation).up(); };
  return IsAdd(operation.request) && operation.context.direct_to == &entry && !old_homes_.empty() &&
         std::ranges::none_of(old_homes_, is_up);
}

void SwitchoverRoute::Send(Operation& operation, const Route& entry) {
  if (RefusesAdd(operation, entry)) return operation.Fail(Failure::kUnavailable);
  // The old homes get deletes for another phase, so a copy from them is safe after the switch too.
  if (operation.context.purpose == Purpose::kRestore) return routes_.front()->Send(operation);
  const uint32_t first = ranking_.Top(operation);
  Switchover& switchover = switchovers_[first];
  if (IsRead(operation.request) || !switchover.phase || switchover.drained ||
      !children_[first]->AvailabilityOf(operation).up())
    return RouteFor(switchover).Send(operation);
  context_.Detach(Write(operation, *children_[first], switchover)).Start();
}

ReplicaRoute& SwitchoverRoute::RouteFor(const Switchover& switchover) const {
  return *routes_.at(switchover.begun && switchover.phase != phase_ ? 1 : 0);
}

OperationPtr SwitchoverRoute::Count(const Operation& write, uint64_t delta) const {
  Request request = MetaRequest(Command::kMetaArithmetic, key_, delta == -kOneWrite ? "D" : "NJDv");
  request.delta = request.initial = delta;
  request.vivify_ttl = ttl_seconds_;
  OperationPtr count = Spawn(write, request);
  count->context = {.client = write.context.client};
  return count;
}

Coroutine SwitchoverRoute::Write(Operation& write, Route& first, Switchover& switchover) {
  // An item that expired under a write would miscount from then on.
  const OperationPtr renewal = Count(write, 0);
  renewal->request = {.command = Command::kTouch, .key = key_, .ttl = ttl_seconds_};
  WaitGroup afterwards;
  if (switchover.begun || reactor_.loop.now() >= switchover.renew_at) {
    switchover.renew_at = reactor_.loop.now() + kRenewalPause;
    afterwards.Send(first, *renewal);
  }
  const OperationPtr entry = Count(write, kOneWrite);
  const OperationPtr exit = Count(write, -kOneWrite);
  const bool enters = !switchover.begun;
  if (enters) co_await Ask(first, *entry);
  switchover.begun |= CountIn(*entry) % kOneWrite != 0;
  const bool by_old_primary = !switchover.begun;
  if (by_old_primary) co_await Ask(*routes_.front(), write);
  if (enters && entry->ok()) afterwards.Send(first, *exit);
  if (by_old_primary) {
    write.Finish();
  } else {
    co_await Drain(write, first, switchover);
    RouteFor(switchover).Send(write);
  }
  co_await afterwards;
}

// A proxy that has died leaves its writes counted, so the wait has an end.
Coroutine SwitchoverRoute::Drain(const Operation& write, Route& first, Switchover& switchover) {
  const Instant end = reactor_.loop.now() + pool_.upstream.timeout;
  while (!switchover.drained) {
    const OperationPtr count = Count(write, 1);
    co_await Ask(first, *count);
    if (CountIn(*count) < kOneWrite || reactor_.loop.now() >= end) break;
    const bool slept = co_await context_.state.sleepers.Sleep(kDrainPoll);
    if (!slept) break;
  }
  switchover.drained = true;
}

}  // namespace carpool
