#include "proxy/control/control.h"

#include <fmt/core.h>

#include <algorithm>
#include <set>
#include <utility>
#include <variant>

#include "proxy/control/topology.h"
#include "proxy/runtime/log.h"

namespace carpool {
namespace {

using std::chrono::milliseconds;

// How long a configuration waits for its names before it starts without them.
constexpr Duration kNamesPatience = milliseconds(500);
constexpr Duration kUnresolvedRetry = milliseconds(1000);
constexpr Duration kFiguresDelay = milliseconds(50);
// Each reactor reads all of a new table.
constexpr Duration kUsageDelayPerServer = milliseconds(1);
// How long the start waits to know its servers.
constexpr Duration kSurveyPatience = milliseconds(500);
constexpr Duration kJournalRetry = milliseconds(2000);
constexpr Duration kCommitRetry = milliseconds(10);
constexpr Duration kTrimDelay = milliseconds(1000);
constexpr Duration kStopPatience = milliseconds(1000);
// Servers that have left the configuration with owed deletes, which hold if they come back.
constexpr size_t kMaxAbsentServers = 1024;

// The hosts of `config` that are neither numeric nor paths.
std::set<std::string> HostNames(const Config& config) {
  std::set<std::string> names;
  for (const PoolConfig& pool : config.pools) {
    for (const ServerConfig& server : pool.servers) {
      if (server.port != 0 && !Address::FromIp(server.host, server.port)) names.insert(server.host);
    }
  }
  return names;
}

}  // namespace

Control::Control(Engine& engine, SharedState& shared, Resolver& resolver, Journal& journal)
    : shared_(shared),
      loop_(engine),
      context_{loop_, journal},
      dns_(resolver),
      last_full_refresh_(loop_.now()),
      names_deadline_(loop_, [] {}),
      refresh_timer_(loop_, [this] { RefreshNames(); }),
      publish_timer_(loop_, [this] { context_.status_changed = true; }),
      journal_timer_(loop_, [this] { RetryJournal(); }),
      stop_deadline_(loop_, [] {}) {
  const Journal::Contents contents = journal.Load();
  journal_lost_ = contents.lost;
  for (const Journal::Entry& entry : contents.entries)
    MonitorOf(entry.server).owed().Restore(entry);
}

bool Control::Step() {
  loop_.Wait();
  for (const ControlMessage& message : shared_.control.TakeAll()) {
    std::visit([this](const auto& content) { Handle(content); }, message);
  }
  loop_.Run();
  if (next_config_ != nullptr && (dns_.complete() || !names_deadline_.armed())) {
    if (config_ != nullptr) LogInfo("the new configuration is in force");
    config_ = std::exchange(next_config_, nullptr);
    Rebuild();
  } else if (names_changed_ && config_ != nullptr) {
    Rebuild();
  }
  if (topology_ == nullptr) return !stopping_;

  InvalidateCopies();
  // An ack promises that the owed delete is stored, and that the table keeps reactors from the key.
  if (!context_.journal.Commit() && !journal_timer_.armed()) journal_timer_.ArmAfter(kJournalRetry);
  if (context_.journal.postponed()) commit_timer_.ArmAfter(kCommitRetry);
  if (std::exchange(context_.status_changed, false)) Publish();
  if (std::exchange(context_.figures_changed, false) && !publish_timer_.armed()) {
    publish_timer_.ArmAfter(kFiguresDelay);
  }
  if (std::exchange(context_.usage_changed, false) && !usage_timer_.armed()) {
    usage_timer_.ArmAfter(kUsageDelayPerServer * topology_->servers.size());
  }
  for (const OwedDeleteAck& ack : std::exchange(context_.acks, {})) {
    shared_.reactors[ack.reactor].mailbox.Post(ack);
  }
  const auto is_clear = [](auto& entry) {
    return !entry.second.assigned() || entry.second.owed().clear();
  };
  if (on_clear_ && std::ranges::all_of(monitors_, is_clear)) std::exchange(on_clear_, nullptr)();
  return !stopping_ ||
         (stop_deadline_.armed() && std::ranges::any_of(monitors_, [](const auto& entry) {
            return entry.second.replaying();
          }));
}

bool Control::is_surveying() const {
  return survey_deadline_.armed() && std::ranges::any_of(monitors_, [](const auto& entry) {
           return entry.second.is_unknown();
         });
}

void Control::Handle(const Outage& outage) { MonitorOf(outage.server).OnOutage(outage); }

void Control::Handle(const Overflow& overflow) { MonitorOf(overflow.server).OnOverflow(overflow); }

void Control::Handle(const OwedDelete& owed) { MonitorOf(owed.server).OnOwedDelete(owed); }

void Control::Handle(const DoubtSettled& settled) {
  MonitorOf(settled.server).OnDoubtSettled(settled.doubt);
}

void Control::Handle(const ReplayWaiter& waiter) { on_clear_ = waiter.on_clear; }

void Control::Handle(const TrimMemory& /*trim*/) {
  if (!trim_timer_.armed()) trim_timer_.ArmAfter(kTrimDelay);
}

void Control::Handle(const Resolved& resolved) { names_changed_ |= dns_.Record(resolved); }

void Control::Handle(const std::shared_ptr<const Config>& config) {
  next_config_ = config;
  std::set<std::string> hosts = HostNames(*config);
  if (config_ != nullptr) hosts.merge(HostNames(*config_));
  dns_.Follow(hosts);
  dns_.Refresh(/*only_unresolved=*/false);
  names_deadline_.ArmAfter(kNamesPatience);
}

void Control::Handle(const Stop& /*stop*/) {
  stopping_ = true;
  stop_deadline_.ArmAfter(kStopPatience);
  // The journal's trouble may have passed, and the next process would flush the servers for it.
  if (journal_timer_.armed()) RetryJournal();
  if (config_ == nullptr || !config_->state_dir.empty()) return;
  for (auto& [id, monitor] : monitors_) {
    if (!monitor.assigned() || monitor.replaying() || monitor.owed().clear()) continue;
    LogWarning(
        fmt::format("server {} is still owed deletes, which are lost without state_dir", id));
  }
}

ServerMonitor& Control::MonitorOf(const std::string& id) {
  return monitors_.try_emplace(id, context_, id).first->second;
}

void Control::RefreshNames() {
  const bool all = loop_.now() - last_full_refresh_ >= config_->dns_refresh;
  if (all) last_full_refresh_ = loop_.now();
  dns_.Refresh(/*only_unresolved=*/!all);
  if (!dns_.empty()) refresh_timer_.ArmAfter(std::min(config_->dns_refresh, kUnresolvedRetry));
}

void Control::Rebuild() {
  names_changed_ = false;
  if (next_config_ == nullptr) dns_.Follow(HostNames(*config_));
  if (!refresh_timer_.armed()) RefreshNames();
  context_.max_owed_keys = config_->max_owed_keys;
  const auto previous = std::exchange(
      topology_, BuildTopology(*config_, dns_, topology_.get(), shared_.reactors.size()));
  Reassign(previous.get());
  if (previous != nullptr) FlushRemovedReplicas(*previous);
  if (previous == nullptr) survey_deadline_.ArmAfter(kSurveyPatience);
  DropIdleMonitors();
  context_.status_changed = true;
}

void Control::Reassign(const Topology* previous) {
  const bool lost = std::exchange(journal_lost_, false);
  std::set<std::string> present;
  std::set<std::string> expanded;
  for (const Topology::Server& server : topology_->servers) {
    present.insert(server.id);
    ServerMonitor& monitor = MonitorOf(server.id);
    if (lost && server.debt_overflow != DebtOverflow::kAcceptStale) monitor.OweFlush();
    // What was owed to a name before it resolved is owed to each server behind it.
    if (server.configured_as != server.id && monitors_.contains(server.configured_as) &&
        !monitor.assigned()) {
      monitor.owed().Inherit(MonitorOf(server.configured_as).owed());
      expanded.insert(server.configured_as);
    }
    monitor.Assign(server);
  }
  for (size_t i = 0; previous != nullptr && i < previous->servers.size(); ++i) {
    if (!present.contains(previous->servers[i].id)) MonitorOf(previous->servers[i].id).Unassign();
  }
  for (const std::string& name : expanded) {
    if (!present.contains(name)) MonitorOf(name).owed().Discard();
  }
}

// A replica that leaves its pool misses every write from then on.
void Control::FlushRemovedReplicas(const Topology& previous) {
  for (size_t i = 0; i < previous.pools.size(); ++i) {
    const PoolConfig& pool = previous.config.pools[i];
    if (!pool.replicated || config_->PoolIndex(pool.name) == config_->pools.size()) continue;
    for (const size_t member : previous.pools[i].all_servers) {
      const Topology::Server& server = previous.servers[member];
      ServerMonitor& monitor = MonitorOf(server.id);
      if (!monitor.assigned() && !server.addresses.empty() &&
          server.debt_overflow == DebtOverflow::kFlush) {
        monitor.OweFlush();
      }
    }
  }
}

// Another proxy knows of no doubt, and may have copied a late write to the other replicas. A copy
// that is still on its way needs no chasing: its maker asks the source again, and finds it gone.
void Control::InvalidateCopies() {
  for (const auto& [server, key] : std::exchange(context_.doubts_ended, {})) {
    for (const size_t other : OtherReplicas(*topology_, server, key))
      MonitorOf(topology_->servers[other].id).Owe(key);
  }
}

void Control::DropIdleMonitors() {
  size_t absent = 0;
  for (auto entry = monitors_.begin(); entry != monitors_.end();) {
    ServerMonitor& monitor = entry->second;
    if (!monitor.assigned() && !monitor.owed().clear() && ++absent > kMaxAbsentServers) {
      monitor.owed().Discard();
    }
    entry =
        !monitor.assigned() && monitor.owed().clear() ? monitors_.erase(entry) : std::next(entry);
  }
}

void Control::RetryJournal() {
  context_.journal.Restart();
  for (auto& [id, monitor] : monitors_) monitor.owed().Rewrite();
}

void Control::Publish() {
  auto table = std::make_shared<RoutingTable>(RoutingTable{.topology = topology_});
  for (const Topology::Server& server : topology_->servers) {
    table->servers.push_back(MonitorOf(server.id).Status());
  }
  for (size_t pool = 0; pool < topology_->pools.size(); ++pool)
    table->shares.push_back(Shares(pool));
  if (table_ != nullptr && *table == *table_) return;
  table_ = table;
  shared_.table.Publish(table_);
  for (const SharedState::ReactorSlot& reactor : shared_.reactors) reactor.mailbox.Wake();
}

// Replicas that are down get no share, and take none from the floors of the others.
std::vector<double> Control::Shares(size_t pool) {
  const PoolConfig& config = config_->pools[pool];
  if (!config.replicated) return {};
  std::vector<std::vector<size_t>> replicas;
  for (const size_t server : topology_->pools[pool].servers) replicas.push_back({server});
  for (const size_t other : topology_->pools[pool].replica_pools) {
    replicas.push_back(topology_->pools[other].all_servers);
  }
  std::vector<size_t> live;
  std::vector<uint64_t> bytes;
  for (size_t i = 0; i < replicas.size(); ++i) {
    bool up = false;
    uint64_t sum = 0;
    for (const size_t server : replicas[i]) {
      ServerMonitor& monitor = MonitorOf(topology_->servers[server].id);
      up |= monitor.Status().up;
      sum += monitor.bytes();
    }
    if (!up) continue;
    live.push_back(i);
    bytes.push_back(sum);
  }
  const std::vector<double> live_shares = ComputeShares(bytes, config.score, config.min_percent);
  std::vector<double> shares(replicas.size());
  for (size_t i = 0; i < live.size(); ++i) shares[live[i]] = live_shares[i];
  return shares;
}

}  // namespace carpool
