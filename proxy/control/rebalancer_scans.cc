// The part of Rebalancer that sweeps and copies the keys of a migration, and says when that is
// done.
#include <algorithm>

#include "balancer/hash.h"
#include "proxy/config/migration_times.h"
#include "proxy/control/rebalancer.h"

namespace carpool {
namespace {

// A proxy that still needs the mark renews it.
constexpr int32_t kStepMarkSeconds = 600;

ScanJob::Sources Itself(ServerMonitor& server, bool may_run, bool has_keys) {
  if (!may_run) return {};
  return std::vector<ScanJob::Source>(has_keys && !server.traits().is_proxy ? 1 : 0,
                                      {&server, server.incarnation()});
}

}  // namespace

// Until then, a migration that would lose keys by going on without it waits.
bool Rebalancer::IsGivenUp(const ServerMonitor& server) const {
  return server.IsDead(std::max(config().migration_delay, kLongestHang));
}

void Rebalancer::FindGainers(const Migration& migration) {
  // The topology has no old placement during the sweep.
  std::vector<Placement::Member> members;
  members.reserve(migration.old_servers.size());
  for (const ServerConfig& server : migration.old_servers)
    members.push_back({PlacedAs(server, migration.old_scheme.distribution), server.weight});
  if (!config().replicated)
    progress_.old_placement = std::make_shared<Placement>(members, migration.old_scheme);
  progress_.knows_gainers = true;
  const bool by_slots = !config().replicated && migration.old_scheme == config().scheme &&
                        config().scheme.distribution == Distribution::kRendezvous;
  for (const ServerConfig& server : history_.current.servers) {
    if (!by_slots && (!config().replicated || !Lists(migration.old_servers, server.id())))
      progress_.gaining.insert(server.id());
  }
  std::set<std::pair<size_t, size_t>> moves;
  for (size_t slot = 0; by_slots && slot < Placement::kSlots; ++slot)
    moves.emplace(progress_.old_placement->Pick(slot), layout().placement->Pick(slot));
  for (const auto& [from, to] : moves) {
    const std::string& id = topology_->servers[layout().servers[to]].id;
    if (migration.old_servers[from].id() != id) progress_.gaining.insert(id);
  }
}

const std::string& Rebalancer::NewHome(std::string_view key) const {
  return topology_->servers[layout().servers[layout().placement->Pick(key, Hash(key))]].id;
}

bool Rebalancer::Moves(std::string_view key, const std::string* from, const std::string* to) const {
  if (!history_.migration || !IsRoutedHere(key)) return false;
  if (config().replicated) return true;
  const std::string old =
      history_.migration->old_servers[progress_.old_placement->Pick(key, Hash(key))].id();
  const std::string& now = NewHome(key);
  return old != now && (from == nullptr || old == *from) && (to == nullptr || now == *to);
}

// Whatever a new home holds of the keys that it is to get is from some earlier time. So are all the
// pool's keys on one that joins.
bool Rebalancer::SweepNewHomes(const Migration& migration, bool may_run) {
  bool done = may_run;
  for (const std::string& id : progress_.gaining) {
    ServerMonitor& server = monitor_of_(id);
    const bool joins = !Lists(migration.old_servers, id);
    const auto wants = [this, id, joins, in_use = migration.Mark("switch"),
                        record = RecordKey(migration.new_id)](std::string_view key) {
      if (!joins) return Moves(key, nullptr, &id);
      return key.starts_with("carpool:pool:") ? key != in_use && key != record : IsRoutedHere(key);
    };
    const ScanJob& job = Job(server,
                             {.what = "is ready for new keys",
                              .mark = migration.Mark("ready"),
                              .mark_ttl_seconds = kStepMarkSeconds,
                              .deletes = true,
                              .may_flush = joins,
                              .wants = wants},
                             Itself(server, may_run, true));
    progress_.came_late &=
        job.state() == ScanJob::State::kUnknown || job.state() == ScanJob::State::kDone;
    if (server.reachable() && job.state() != ScanJob::State::kUnknown) progress_.swept.erase(id);
    if (server.reachable() && job.finished()) progress_.swept.insert(id);
    done &= server.reachable() ? job.finished()
                               : !joins && (progress_.swept.contains(id) || IsGivenUp(server));
  }
  return done;
}

bool Rebalancer::CopyFromOldHomes(const Migration& migration, bool may_run, bool& known) {
  bool any = may_run;
  bool all = true;
  // Other proxies do not know of the keys that it is to copy again,
  // so it takes the locks that hold their hand-over up.
  const bool holds = config().replicated && migration.phase == Phase::kCopying &&
                     std::ranges::any_of(jobs_, [](const auto& job) {
                       return job.second.state() == ScanJob::State::kDone && !job.second.finished();
                     });
  progress_.may_copy = may_run;
  for (ServerMonitor* server : MonitorsOf(migration.old_servers)) {
    const auto wants = [this, id = server->server().id](std::string_view key) {
      return Moves(key, &id, nullptr) && !IsGivenUp(monitor_of_(NewHome(key)));
    };
    const ScanJob& job =
        Job(*server,
            {.what = "has handed over its keys",
             .mark = migration.Mark("copied"),
             .mark_ttl_seconds = kStepMarkSeconds,
             .outdated_marks = {SettledMark(migration.old_id), RecordKey(migration.old_id)},
             .wants = wants,
             .is_held =
                 [this] {
                   return !progress_.may_copy || (!config().replicated && HasKeysToCopyAgain());
                 }},
            Itself(*server, may_run || holds, !config().replicated && layout().routed));
    known &= !server->is_unknown();
    const std::string& id = server->server().id;
    Instant& reached = progress_.last_reached.try_emplace(id, loop_.now()).first->second;
    if (!server->reachable()) {
      // One that hangs for a moment keeps its keys.
      all &= !may_run || config().replicated || migration.dead.contains(id) ||
             loop_.now() >= reached + config().migration_delay;
      continue;
    }
    reached = loop_.now();
    any = true;
    all &= job.state() == ScanJob::State::kDone;
    if (job.state() != ScanJob::State::kDone && job.state() != ScanJob::State::kUnknown)
      progress_.follow_at = loop_.now() + FollowTime(config());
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

// Those that join must have every key, and some replica must before others leave.
bool Rebalancer::AreReplicasFilled(const Migration& migration) const {
  const auto is_dead = [&](const ServerMonitor* it) { return IsGivenUp(*it); };
  const auto is_filling = [&](const ServerMonitor* it) {
    const std::string& id = it->server().id;
    return it->reachable() && IsRefilling(id) &&
           RefillOf(id)->state() != ScanJob::State::kImpossible;
  };
  const Servers homes = MonitorsOf(history_.current.servers);
  Servers old = MonitorsOf(migration.old_servers);
  if (layout().replica_pools.empty() && std::ranges::all_of(old, is_dead)) return true;
  if (std::ranges::any_of(homes, [&](const ServerMonitor* it) {
        return progress_.gaining.contains(it->server().id) && is_filling(it);
      }))
    return false;
  std::erase_if(old, [&](const ServerMonitor* it) { return std::ranges::count(homes, it) > 0; });
  return !layout().routed || !layout().replica_pools.empty() || std::ranges::all_of(old, is_dead) ||
         std::ranges::any_of(homes, [&](const ServerMonitor* it) {
           return it->reachable() && !it->is_owed() && !is_filling(it);
         });
}

bool Rebalancer::HasKeysToCopyAgain() const {
  const auto is_owed = [this](const std::string& id) {
    return monitor_of_(id).is_owed() && !IsGivenUp(monitor_of_(id));
  };
  return std::ranges::any_of(progress_.gaining, is_owed) ||
         std::ranges::any_of(jobs_, [](const auto& job) {
           return job.second.state() != ScanJob::State::kUnknown && job.second.keys_left() > 0;
         });
}

void Rebalancer::CopyAgain(const std::string& key) {
  if (!history_.migration || config().replicated) return;
  for (auto& [name, job] : jobs_) {
    if (name.first == history_.migration->Mark("copied") &&
        history_.migration->phase == Phase::kCopying)
      job.Add(key);
  }
}

}  // namespace carpool
