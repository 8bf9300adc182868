// The part of Rebalancer that changes a pool's servers.
//
// Proxies do not talk to each other, so each phase works beside the one before it, and lasts until
// every proxy must have reached it. Where that takes a scan, a mark on the servers says when it is
// done.
#include <fmt/core.h>

#include <algorithm>

#include "proxy/config/migration_times.h"
#include "proxy/control/rebalancer.h"
#include "proxy/runtime/log.h"

namespace carpool {

std::string Rebalancer::SettledMark(uint64_t id) { return fmt::format("carpool:pool:at:{:x}", id); }

void Rebalancer::Plan(PoolConfig& pool, bool is_new) {
  Membership wanted{pool.replicated, pool.scheme, pool.servers};
  std::erase_if(wanted.servers, std::mem_fn(&ServerConfig::draining));
  std::erase_if(pool.servers, std::not_fn(&ServerConfig::draining));
  Membership& current = history_.current;
  std::optional<Migration>& migration = history_.migration;
  const bool differs = !wanted.unresolved() && wanted.Id() != current.Id();
  // Replicas that are pools have their own histories, and no server that could be a shard.
  const bool changes_route = current.replicated != wanted.replicated &&
                             (current.servers.empty() || !pool.replica_pools.empty());
  if (is_new || !pool.migrates() || changes_route || current.unresolved()) {
    others_.Reset();
    history_ = PoolHistory::Of(wanted, loop_.engine().UnixSeconds());
  } else if (differs && migration && ((is_called_off_ && !LeadsTo(wanted)) || MayAbandon())) {
    Abandon(*migration, wanted.Id());
    others_.ForgetOutdated(/*may_join=*/true);
  }
  if (!differs || !migration) others_.ForgetOutdated(/*may_join=*/false);
  if (!migration && !wanted.unresolved() && wanted.Id() != current.Id() &&
      others_.MayBeginChange()) {
    LogInfo(fmt::format("pool {}: its servers have changed, and keys begin to move", pool.name));
    history_.MoveTo(current.StepTowards(wanted));
    BeginMigration();
  }
  queued_.reset();
  if (!wanted.unresolved() && wanted.Id() != current.Id()) queued_ = wanted;
  if (wanted.Id() == current.Id())
    current = {migration ? current.replicated : wanted.replicated, wanted.scheme, wanted.servers};
  unreachable_.clear();
  is_called_off_ = false;
  pool.servers.insert(pool.servers.begin(), current.servers.begin(), current.servers.end());
  pool.scheme = current.scheme;
  pool.replicated = current.replicated;
  others_.Plan(pool);
  history_.IdentifyLists();
  if (migration && migration->phase != Phase::kSweeping) pool.migration = migration;
}

// Whether its migration is the first of two that go there.
bool Rebalancer::LeadsTo(const Membership& wanted) const {
  return history_.list_with_keys().StepTowards(wanted).Id() == history_.current.Id();
}

void Rebalancer::CatchUp() {
  if (awaits_topology_) return;
  const OtherProxies::News news = others_.Review(*topology_);
  if (news.history_replaced) {
    awaits_topology_ = context_.monitors.plan_changed = true;
    if (history_.migration) BeginMigration();
  }
  if (news.announced_at) JoinAnnouncement(*news.announced_at);
}

// A whole announcement of its own would end after the others have begun to copy, and it would
// delete those copies.
void Rebalancer::JoinAnnouncement(int64_t entered_at) {
  if (!history_.migration || history_.migration->phase != Phase::kAnnounced ||
      entered_at >= history_.phase_entered_at)
    return;
  history_.phase_entered_at = entered_at;
  resumes_phase_ = true;
  phase_began_ = loop_.now() - TimeInPhase();
}

bool Rebalancer::MayBeBehind() const {
  if (others_.MayBeAhead()) return true;
  const std::optional<Migration>& migration = history_.migration;
  if (!migration || migration->phase >= Phase::kHandedOver || progress_.was_called_off)
    return false;
  // The keys of an unlisted shard have a home in a moment.
  return !progress_.knows_marks ||
         (migration->phase == Phase::kAnnounced && migration->dead.empty() &&
          std::ranges::any_of(migration->old_servers, &ServerConfig::unlisted));
}

bool Rebalancer::IsCatchingUp() const {
  const bool lags = history_.migration && history_.migration->phase < others_.phase();
  return others_.was_absent() && (others_.AwaitsBeat() || MayBeBehind() || lags);
}

// The marks may yet show that the others have finished it.
bool Rebalancer::MayAbandon() const {
  return others_.outdated() && history_.migration &&
         (progress_.knows_marks || history_.migration->phase >= Phase::kHandedOver);
}

// Whatever its marks say would be untrue of a second attempt.
void Rebalancer::Abandon(const Migration& migration, uint64_t next_list) {
  for (const auto* list : {&migration.old_servers, &std::as_const(history_).current.servers}) {
    for (ServerMonitor* server : MonitorsOf(*list)) {
      server->Owe(migration.Mark("ready"));
      server->Owe(migration.Mark("copied"));
      server->Owe(RecordKey(migration.new_id));
      server->Owe(RecordKey(next_list));
    }
  }
  history_.DropMigration();
  others_.OnAbandoned();
}

void Rebalancer::BeginMigration() {
  progress_ = {};
  BeginPhase();
}

void Rebalancer::BeginPhase() {
  phase_generation_ = 0;
  resumes_phase_ = false;
  history_.phase_entered_at = loop_.engine().UnixMillis();
}

// At the least, since the time may be by another proxy's clock.
Duration Rebalancer::TimeInPhase() const {
  const std::chrono::milliseconds time(
      std::max<int64_t>(loop_.engine().UnixMillis() - history_.phase_entered_at, 0));
  return std::max<Duration>(time - ClockTolerance(config()), {});
}

void Rebalancer::Enter(Migration& migration, Phase phase) {
  migration.phase = phase;
  BeginPhase();
  context_.monitors.plan_changed = true;
}

void Rebalancer::ReviewMigration(Migration& migration) {
  if (!progress_.knows_gainers) FindGainers(migration);
  if (!timer_.armed()) timer_.ArmAfter(ReviewPause(config()));
  const bool is_current = others_.knows_record() && !others_.outdated();
  // The phase counts from when the last request of the one before has ended.
  const auto lags = [&](const SharedState::ReactorSlot& it) {
    return it.generation < phase_generation_;
  };
  const bool begun = phase_generation_ != 0 && std::ranges::none_of(context_.shared.reactors, lags);
  // A process that began the phase anew would fall more than a phase behind the other proxies.
  if (!begun) phase_began_ = loop_.now() - (resumes_phase_ ? TimeInPhase() : Duration());
  Duration lasts = config().migration_delay;
  if (migration.phase == Phase::kCopying) lasts = std::max(lasts, LongestLeaseByKey());
  if (migration.phase == Phase::kHandedOver) lasts = HandOverTime(config());
  const bool elapsed = is_current && loop_.now() >= phase_began_ + lasts;

  if (migration.phase == Phase::kSweeping) {
    if (!is_current || (!SweepOldHomes(migration, begun && layout().routed) && layout().routed))
      return;
    LogInfo(fmt::format("pool {}: its keys have moved", context_.pool));
    history_.migration.reset();
    context_.monitors.plan_changed = true;
  } else if (others_.phase() == Phase::kSweeping) {
    Enter(migration, Phase::kSweeping);
  } else if (migration.phase != Phase::kHandedOver) {
    if (!ReviewCallingOff(migration, elapsed)) ReviewCopying(migration, elapsed && !IsHeld());
  } else if (elapsed) {
    EndHandOver(migration);
  }
}

// No scan copies what tells of a lease, so those from before the phase must expire within it.
Duration Rebalancer::LongestLeaseByKey() const {
  int32_t seconds = 0;
  for (const ListenerConfig& listener : topology_->config.listeners) {
    for (const RouteConfig& route : listener.routes) {
      if (route.leases.by_key) seconds = std::max(seconds, route.leases.ttl_seconds);
    }
  }
  return std::chrono::seconds((layout().roles & role::kLeases) != 0 ? seconds : 0);
}

void Rebalancer::EndHandOver(Migration& migration) {
  // One that is down keeps marks that would deceive a later migration.
  for (ServerMonitor* server : MonitorsOf(migration.old_servers)) {
    if (!server->reachable() && !Lists(history_.current.servers, server->server().id))
      context_.monitors.dead_leavers.insert(server->server().id);
  }
  Enter(migration, Phase::kSweeping);
}

// An announcement that this process did not begin may be due to end as it starts.
bool Rebalancer::IsHeld() const {
  return others_.Object() || (history_.is_announcing() && resumes_phase_ && others_.MayYetObject());
}

// A change whose new server is out of reach, or that some proxy never gets, gives way to the next.
// Proxies differ on what they see, so the first leaves a mark. The others go back to the
// announcement, which is safe beside the old list, and give way when they have the next change too.
bool Rebalancer::ReviewCallingOff(Migration& migration, bool elapsed) {
  unreachable_.clear();
  if (others_.phase() >= Phase::kHandedOver) return false;
  for (const std::string& id : progress_.gaining) {
    const ServerMonitor& server = monitor_of_(id);
    // A cluster that only hears broadcasts is moved by its own proxies, if it has any.
    if (layout().routed && !Lists(migration.old_servers, id) && !server.reachable() &&
        !server.is_unknown())
      unreachable_ = id;
  }
  // Likewise if it would leave no replica that answers.
  const auto is_out = [](const ServerMonitor* it) { return !it->reachable() && !it->is_unknown(); };
  const Servers old = MonitorsOf(migration.old_servers);
  if (config().replicated && layout().routed && layout().replica_pools.empty() &&
      std::ranges::all_of(MonitorsOf(history_.current.servers), is_out) &&
      std::ranges::any_of(old, &ServerMonitor::reachable))
    unreachable_ = history_.current.servers.front().id();
  const bool is_overdue = elapsed && others_.Object();
  const bool has_next = queued_ && !LeadsTo(*queued_);
  const bool calls_off = has_next && progress_.knows_marks &&
                         (!unreachable_.empty() || is_overdue || progress_.was_called_off);
  bool is_marked = false;
  for (ServerMonitor* server : old) {
    const ScanJob& job = Job(*server,
                             {.mark = migration.Mark("off"),
                              .mark_ttl_seconds = RecordSeconds(config()),
                              .mark_lapses = true},
                             calls_off ? ScanJob::Sources(std::in_place) : std::nullopt);
    is_marked |= job.finished();
  }
  // Another proxy may finish the copy before it sees the mark, and hand over. Then all must.
  std::optional<Instant>& since = progress_.called_off_at;
  since = is_marked ? std::optional(since.value_or(loop_.now())) : std::nullopt;
  is_called_off_ = since ? loop_.now() >= *since + 3 * ReviewPause(config()) && !progress_.is_copied
                         : calls_off && std::ranges::none_of(old, &ServerMonitor::reachable);
  if (!is_called_off_) return false;
  progress_.was_called_off = true;
  progress_.swept.clear();
  others_.OnCalledOff();
  context_.monitors.plan_changed |= has_next;
  if (migration.phase != Phase::kAnnounced) Enter(migration, Phase::kAnnounced);
  phase_began_ = loop_.now();
  return true;
}

// Another proxy may be ahead, so the marks of the copy count in the first phase too.
void Rebalancer::ReviewCopying(Migration& migration, bool elapsed) {
  const Servers homes = MonitorsOf(history_.current.servers);
  const bool filled = !config().replicated || AreReplicasFilled(migration);
  // A proxy that lags deletes what is copied, until the review that ends its announcement. One
  // that has started midway knows that time only by another's clock.
  const Duration wait = (layout().routed ? 1 : 20) * config().migration_delay +
                        2 * ReviewPause(config()) + 2 * ClockTolerance(config());
  const bool may_copy = migration.phase == Phase::kCopying && filled && unreachable_.empty() &&
                        !progress_.called_off_at && !topology_->config.is_tool &&
                        (elapsed || !layout().routed) && loop_.now() >= phase_began_ + wait;
  bool known = true;
  // The marks do not cover the keys that this proxy has had to delete from the new homes.
  progress_.is_copied = CopyFromOldHomes(migration, may_copy, known);
  const bool copied = progress_.is_copied &&
                      ((filled && !HasKeysToCopyAgain()) || loop_.now() >= progress_.follow_at);
  const bool settled = SweepOldHomes(migration, /*may_run=*/false);
  known &= std::ranges::none_of(jobs_, [&](const auto& job) {
    return job.first.first == SettledMark(migration.new_id) &&
           job.second.state() == ScanJob::State::kUnknown &&
           monitor_of_(job.first.second).reachable();
  });
  known &= others_.knows_record();
  progress_.knows_marks |= known;
  if (copied || (settled && std::ranges::any_of(homes, &ServerMonitor::reachable))) {
    unreachable_.clear();
    return Enter(migration, Phase::kHandedOver);
  }
  if (others_.outdated()) return;
  if (migration.phase == Phase::kCopying) {
    if (others_.phase() >= Phase::kHandedOver) Enter(migration, Phase::kHandedOver);
  } else if (others_.phase() > Phase::kAnnounced) {
    if (known) EndAnnouncement(migration, elapsed);
  } else if (!layout().routed || SweepNewHomes(migration, known)) {
    EndAnnouncement(migration, elapsed);
  }
}

void Rebalancer::EndAnnouncement(Migration& migration, bool elapsed) {
  const bool is_over = elapsed || others_.phase() > Phase::kAnnounced;
  // Where other routes serve a dead shard's keys, nobody waits for it. And a proxy that has yet to
  // hear of the change would report writes as done, which the new homes know nothing of.
  if (!is_over && config().sharded() && (layout().roles & role::kHiddenErrors) != 0) return;
  const Servers old = MonitorsOf(migration.old_servers);
  for (ServerMonitor* server : old) {
    const std::string& id = server->server().id;
    if (!server->IsDead(std::min(config().migration_delay, kLongestHang)) ||
        Lists(history_.current.servers, id) || !migration.dead.insert(id).second)
      continue;
    context_.monitors.plan_changed = true;
    if (progress_.came_late && !elapsed) PassOnOwedDeletes(*server);
  }
  const bool all_dead = migration.dead.size() == old.size() && layout().replica_pools.empty();
  if (!is_over && !all_dead) return;
  progress_.was_called_off = false;
  // A proxy that has gone ahead has swept them, and they may have keys by now.
  for (const std::string& id : progress_.gaining) {
    if (!monitor_of_(id).reachable() && !progress_.swept.contains(id) &&
        others_.phase() == Phase::kAnnounced)
      monitor_of_(id).SweepBeforeUse(WriteHistories({{context_.pool, history_}}));
  }
  Enter(migration, all_dead ? Phase::kHandedOver : Phase::kCopying);
}

// These writes failed here while another proxy may have stored their keys on the new homes.
void Rebalancer::PassOnOwedDeletes(ServerMonitor& dead) {
  for (const std::string& key : dead.owed().Keys()) {
    for (const std::string& id : progress_.gaining) {
      if (Moves(key, &dead.server().id, &id)) monitor_of_(id).Owe(key);
    }
  }
}

}  // namespace carpool
