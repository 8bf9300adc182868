// The part of Rebalancer that changes a pool's servers.
//
// Proxies do not talk to each other, so each phase works beside the one before it, and lasts until
// every proxy must have reached it. Where that takes a scan, a mark on the servers says when it is
// done.
#include <fmt/core.h>

#include <algorithm>

#include "balancer/hash.h"
#include "proxy/control/rebalancer.h"
#include "proxy/runtime/log.h"

namespace carpool {
namespace {

// A proxy that still needs the mark renews it.
constexpr int32_t kStepMarkSeconds = 600;
// A server that leaves is given up for dead after this, and its keys are not copied.
constexpr Duration kLongestHang = std::chrono::seconds(10);

// It stays for a proxy that was off while the pool came to have this list.
std::string SettledMark(uint64_t id) { return fmt::format("carpool:pool:at:{:x}", id); }

bool Lists(const std::vector<ServerConfig>& servers, const std::string& id) {
  return std::ranges::count(servers, id, &ServerConfig::id) > 0;
}

ScanJob::Sources Itself(ServerMonitor& server, bool may_run, bool has_keys) {
  if (!may_run) return {};
  return std::vector<ScanJob::Source>(has_keys && !server.traits().is_proxy ? 1 : 0,
                                      {&server, server.incarnation()});
}

Duration ReviewPause(const PoolConfig& pool) {
  return std::min<Duration>(pool.migration_delay / 8, std::chrono::seconds(1));
}

}  // namespace

void Rebalancer::Plan(PoolConfig& pool, bool is_new) {
  Membership wanted{pool.replicated, pool.scheme, pool.servers};
  std::erase_if(wanted.servers, std::mem_fn(&ServerConfig::draining));
  std::erase_if(pool.servers, std::not_fn(&ServerConfig::draining));
  Membership& current = history_.current;
  std::optional<Migration>& migration = history_.migration;
  const bool differs = !wanted.unresolved() && wanted.Id() != current.Id();
  if (is_new || !pool.migrates() || current.replicated != wanted.replicated ||
      current.unresolved()) {
    current = wanted;
    migration.reset();
    left_out_ = false;
  } else if (differs && migration && (is_called_off_ || MayAbandon())) {
    Abandon(*migration, wanted.Id());
    migration.reset();
    may_join_ |= std::exchange(outdated_, false);
  }
  outdated_ &= differs && migration.has_value();
  if (!migration && !left_out_ && !wanted.unresolved() && wanted.Id() != current.Id()) {
    LogInfo(fmt::format("pool {}: its servers have changed, and keys begin to move", pool.name));
    BeginMigration({.old_servers = current.servers, .old_scheme = current.scheme});
    current = wanted;
  }
  if (record_ && (record_->list() != current.Id() || !pool.migrates())) record_.reset();
  queued_.reset();
  next_record_.reset();
  if (!wanted.unresolved() && wanted.Id() != current.Id()) queued_ = wanted;
  if (wanted.Id() == current.Id()) current = wanted;
  unreachable_.clear();
  is_called_off_ = false;
  pool.servers.insert(pool.servers.begin(), current.servers.begin(), current.servers.end());
  pool.scheme = current.scheme;
  pool.moves_elsewhere = moves_elsewhere_;
  history_.IdentifyLists();
  if (migration && migration->phase != Phase::kSweeping) pool.migration = migration;
}

// Whatever its marks say would be untrue of a second attempt.
void Rebalancer::Abandon(const Migration& migration, uint64_t next_list) {
  Membership& current = history_.current;
  for (const auto* list : {&migration.old_servers, &std::as_const(current).servers}) {
    for (ServerMonitor* server : MonitorsOf(*list)) {
      server->Owe(migration.Mark("ready"));
      server->Owe(migration.Mark("copied"));
      server->Owe(RecordKey(migration.new_id));
      server->Owe(RecordKey(next_list));
    }
  }
  // Until the hand-over, the old homes have every key.
  if (migration.phase < Phase::kHandedOver)
    current = {current.replicated, migration.old_scheme, migration.old_servers};
}

void Rebalancer::BeginMigration(Migration migration) {
  history_.migration = std::move(migration);
  knows_gainers_ = knows_marks_ = was_called_off_ = false;
  came_late_ = true;
  last_reached_.clear();
  BeginPhase();
}

void Rebalancer::BeginPhase() {
  phase_generation_ = 0;
  resumes_phase_ = false;
  history_.phase_entered_at = loop_.engine().UnixSeconds();
}

// At the least, by a clock that moves in whole seconds.
Duration Rebalancer::TimeInPhase() const {
  return std::chrono::seconds(
      std::max<int64_t>(loop_.engine().UnixSeconds() - history_.phase_entered_at - 1, 0));
}

void Rebalancer::Enter(Migration& migration, Phase phase) {
  migration.phase = phase;
  BeginPhase();
  context_.monitors.plan_changed = true;
}

void Rebalancer::ReviewMigration(Migration& migration) {
  if (!knows_gainers_) FindGainers(migration);
  if (!timer_.armed()) timer_.ArmAfter(ReviewPause(config()));
  const bool is_current = knows_record_ && !outdated_;
  if (is_current) WriteRecords(migration);
  // The phase counts from when the last request of the one before has ended.
  const auto lags = [&](const SharedState::ReactorSlot& it) {
    return it.generation < phase_generation_;
  };
  const bool begun = phase_generation_ != 0 && std::ranges::none_of(context_.shared.reactors, lags);
  // A process that began the phase anew would fall more than a phase behind the other proxies.
  if (!begun) phase_began_ = loop_.now() - (resumes_phase_ ? TimeInPhase() : Duration());
  const bool elapsed = is_current && loop_.now() >= phase_began_ + config().migration_delay;

  if (migration.phase == Phase::kSweeping) {
    if (!is_current || (!SweepOldHomes(migration, begun && layout().routed) && layout().routed))
      return;
    LogInfo(fmt::format("pool {}: its keys have moved", context_.pool));
    history_.migration.reset();
    context_.monitors.plan_changed = true;
  } else if (others_phase_ == Phase::kSweeping) {
    Enter(migration, Phase::kSweeping);
  } else if (migration.phase != Phase::kHandedOver) {
    if (!ReviewCallingOff(migration)) ReviewCopying(migration, elapsed);
  } else if (elapsed) {
    // One that is down keeps marks that would deceive a later migration.
    for (ServerMonitor* server : MonitorsOf(migration.old_servers)) {
      if (!server->reachable() && !Lists(history_.current.servers, server->server().id))
        context_.monitors.dead_leavers.insert(server->server().id);
    }
    Enter(migration, Phase::kSweeping);
  }
}

// A change whose new server is out of reach gives way to the next. Proxies differ on what they
// reach, so the first to see that leaves a mark. The others go back to the announcement, which is
// safe beside the old list, and give way when they have the next change too.
bool Rebalancer::ReviewCallingOff(Migration& migration) {
  unreachable_.clear();
  if (others_phase_ >= Phase::kHandedOver) return false;
  for (const std::string& id : gaining_) {
    const ServerMonitor& server = monitor_of_(id);
    // A cluster that only hears broadcasts is moved by its own proxies, if it has any.
    if (layout().routed && !Lists(migration.old_servers, id) && !server.reachable() &&
        !server.is_unknown())
      unreachable_ = id;
  }
  const bool calls_off = queued_ && knows_marks_ && (!unreachable_.empty() || was_called_off_);
  const Servers old = MonitorsOf(migration.old_servers);
  is_called_off_ = calls_off && std::ranges::none_of(old, &ServerMonitor::reachable);
  for (ServerMonitor* server : old) {
    const ScanJob& job = Job(*server,
                             {.mark = migration.Mark("off"),
                              .mark_ttl_seconds = MigrationRecord::Life(config().migration_delay),
                              .mark_lapses = true},
                             Itself(*server, calls_off, /*has_keys=*/false));
    is_called_off_ |= job.finished();
  }
  if (!is_called_off_) return false;
  was_called_off_ = true;
  others_phase_ = Phase::kAnnounced;
  context_.monitors.plan_changed |= queued_.has_value();
  if (migration.phase != Phase::kAnnounced) Enter(migration, Phase::kAnnounced);
  phase_began_ = loop_.now();
  return true;
}

// Another proxy may be ahead, so the marks of the copy count in the first phase too.
void Rebalancer::ReviewCopying(Migration& migration, bool elapsed) {
  const Servers homes = MonitorsOf(history_.current.servers);
  const bool filled =
      !config().replicated || std::ranges::none_of(homes, [&](const ServerMonitor* it) {
        return it->reachable() && gaining_.contains(it->server().id) &&
               IsRefilling(it->server().id) &&
               RefillOf(it->server().id)->state() != ScanJob::State::kImpossible;
      });
  // A proxy that lags deletes what is copied, until the review that ends its announcement. One
  // that has started midway knows that time only in whole seconds.
  const Duration wait = (layout().routed ? 1 : 20) * config().migration_delay +
                        2 * ReviewPause(config()) +
                        std::min<Duration>(config().migration_delay / 2, std::chrono::seconds(2));
  const bool may_copy = migration.phase == Phase::kCopying && filled && unreachable_.empty() &&
                        !topology_->config.is_tool && (elapsed || !layout().routed) &&
                        loop_.now() >= phase_began_ + wait;
  bool known = true;
  const bool copied = CopyFromOldHomes(migration, may_copy, known);
  const bool settled = SweepOldHomes(migration, /*may_run=*/false);
  known &= std::ranges::none_of(jobs_, [&](const auto& job) {
    return job.first.first == SettledMark(migration.new_id) &&
           job.second.state() == ScanJob::State::kUnknown &&
           monitor_of_(job.first.second).reachable();
  });
  known &= knows_record_;
  knows_marks_ |= known;
  if (copied || (settled && std::ranges::any_of(homes, &ServerMonitor::reachable))) {
    unreachable_.clear();
    return Enter(migration, Phase::kHandedOver);
  }
  if (outdated_) return;
  if (migration.phase == Phase::kCopying) {
    if (others_phase_ >= Phase::kHandedOver) Enter(migration, Phase::kHandedOver);
  } else if (others_phase_ > Phase::kAnnounced) {
    if (known) EndAnnouncement(migration, elapsed);
  } else if (!layout().routed || SweepNewHomes(migration, known)) {
    EndAnnouncement(migration, elapsed);
  }
}

void Rebalancer::EndAnnouncement(Migration& migration, bool elapsed) {
  const bool is_over = elapsed || others_phase_ > Phase::kAnnounced;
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
    if (came_late_ && !elapsed) PassOnOwedDeletes(*server);
  }
  const bool all_dead = migration.dead.size() == old.size() && layout().replica_pools.empty();
  if (!is_over && !all_dead) return;
  was_called_off_ = false;
  // A proxy that has gone ahead has swept or flushed them, and they may have keys by now.
  for (const std::string& id : gaining_) {
    if (!monitor_of_(id).reachable() && others_phase_ == Phase::kAnnounced)
      monitor_of_(id).FlushBeforeUse();
  }
  Enter(migration, all_dead ? Phase::kHandedOver : Phase::kCopying);
}

// These writes failed here while another proxy may have stored their keys on the new homes.
void Rebalancer::PassOnOwedDeletes(ServerMonitor& dead) {
  for (const std::string& key : dead.owed().Keys()) {
    for (const std::string& id : gaining_) {
      if (Moves(key, &dead.server().id, &id)) monitor_of_(id).Owe(key);
    }
  }
}

void Rebalancer::FindGainers(const Migration& migration) {
  std::vector<Placement::Member> members;
  members.reserve(migration.old_servers.size());
  for (const ServerConfig& server : migration.old_servers)
    members.push_back({PlacedAs(server, migration.old_scheme.distribution), server.weight});
  if (!config().replicated)
    old_placement_ = std::make_unique<Placement>(members, migration.old_scheme);
  knows_gainers_ = true;
  gaining_.clear();
  const bool by_slots = !config().replicated && migration.old_scheme == config().scheme &&
                        config().scheme.distribution == Distribution::kRendezvous;
  for (const ServerConfig& server : history_.current.servers) {
    if (!by_slots && (!config().replicated || !Lists(migration.old_servers, server.id())))
      gaining_.insert(server.id());
  }
  std::set<std::pair<size_t, size_t>> moves;
  for (size_t slot = 0; by_slots && slot < Placement::kSlots; ++slot)
    moves.emplace(old_placement_->Pick(slot), layout().placement->Pick(slot));
  for (const auto& [from, to] : moves) {
    const std::string& id = topology_->servers[layout().servers[to]].id;
    if (migration.old_servers[from].id() != id) gaining_.insert(id);
  }
}

bool Rebalancer::Moves(std::string_view key, const std::string* from, const std::string* to) const {
  if (!history_.migration || !IsRoutedHere(key)) return false;
  if (config().replicated) return true;
  const std::string old =
      history_.migration->old_servers[old_placement_->Pick(key, Hash(key))].id();
  const std::string& now =
      topology_->servers[layout().servers[layout().placement->Pick(key, Hash(key))]].id;
  return old != now && (from == nullptr || old == *from) && (to == nullptr || now == *to);
}

// Whatever a new home holds of the keys that it is to get is from some earlier time.
bool Rebalancer::SweepNewHomes(const Migration& migration, bool may_run) {
  bool done = may_run;
  for (const std::string& id : gaining_) {
    ServerMonitor& server = monitor_of_(id);
    const bool joins = !Lists(migration.old_servers, id);
    const auto wants = [this, id, joins, in_use = migration.Mark("switch"),
                        record = RecordKey(migration.new_id)](std::string_view key) {
      return (joins && key.starts_with("carpool:pool:") && key != in_use && key != record) ||
             Moves(key, nullptr, &id);
    };
    const ScanJob& job = Job(server,
                             {.what = "is ready for new keys",
                              .mark = migration.Mark("ready"),
                              .mark_ttl_seconds = kStepMarkSeconds,
                              .deletes = true,
                              .may_flush = joins,
                              .wants = wants},
                             Itself(server, may_run, true));
    came_late_ &= job.state() == ScanJob::State::kUnknown || job.state() == ScanJob::State::kDone;
    done &= server.reachable() ? job.finished() : !joins && !server.is_unknown();
  }
  return done;
}

bool Rebalancer::CopyFromOldHomes(const Migration& migration, bool may_run, bool& known) {
  bool any = may_run;
  bool all = true;
  for (ServerMonitor* server : MonitorsOf(migration.old_servers)) {
    const auto wants = [this, id = server->server().id](std::string_view key) {
      return Moves(key, &id, nullptr);
    };
    const ScanJob& job =
        Job(*server,
            {.what = "has handed over its keys",
             .mark = migration.Mark("copied"),
             .mark_ttl_seconds = kStepMarkSeconds,
             .outdated_marks = {SettledMark(migration.old_id), RecordKey(migration.old_id)},
             .wants = wants},
            Itself(*server, may_run, !config().replicated && layout().routed));
    known &= !server->is_unknown();
    const std::string& id = server->server().id;
    Instant& reached = last_reached_.try_emplace(id, loop_.now()).first->second;
    if (!server->reachable()) {
      // One that hangs for a moment keeps its keys.
      all &= !may_run || config().replicated || migration.dead.contains(id) ||
             loop_.now() >= reached + config().migration_delay;
      continue;
    }
    reached = loop_.now();
    any = true;
    all &= job.finished();
    known &= job.state() != ScanJob::State::kUnknown;
  }
  return any && all && known;
}

bool Rebalancer::SweepOldHomes(const Migration& migration, bool may_run) {
  bool done = true;
  for (ServerMonitor* server : MonitorsOf(history_.current.servers)) {
    const std::string& id = server->server().id;
    const auto wants = [this, id](std::string_view key) { return Moves(key, &id, nullptr); };
    const ScanJob& job =
        Job(*server,
            {.what = "has dropped the keys that moved",
             .mark = SettledMark(migration.new_id),
             .outdated_marks = {migration.Mark("ready"), migration.Mark("copied"),
                                SettledMark(migration.old_id), RecordKey(migration.old_id)},
             .deletes = true,
             .wants = wants},
            Itself(*server, may_run, !config().replicated && Lists(migration.old_servers, id)));
    done &= server->reachable() ? job.finished() : !server->is_unknown();
  }
  return done;
}

}  // namespace carpool
