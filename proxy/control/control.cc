#include "proxy/control/control.h"

#include <fmt/core.h>

#include <algorithm>
#include <set>
#include <utility>
#include <variant>

#include "proxy/control/ejection_history.h"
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
// And to know how far a migration has come, since on the old list it would serve old values.
constexpr Duration kMarksPatience = milliseconds(3000);
constexpr Duration kJournalRetry = milliseconds(2000);
constexpr Duration kCommitRetry = milliseconds(10);
constexpr Duration kTrimDelay = milliseconds(1000);
constexpr Duration kStopPatience = milliseconds(1000);
// Servers that have left the configuration with owed deletes, which hold if they come back.
constexpr size_t kMaxAbsentServers = 1024;

}  // namespace

Control::Control(Engine& engine, SharedState& shared, Resolver& resolver,
                 const std::shared_ptr<Journal>& journal)
    : shared_(shared),
      loop_(engine),
      context_{loop_, journal, std::bind_front(&Control::ReplicasBeside, this),
               std::bind_front(&Control::OldKeysOn, this)},
      dns_(resolver),
      last_full_refresh_(loop_.now()),
      names_deadline_(loop_, [] {}),
      refresh_timer_(loop_, [this] { RefreshNames(); }),
      publish_timer_(loop_, [this] { context_.status_changed = true; }),
      journal_timer_(loop_, [this] { RetryJournal(); }),
      stop_deadline_(loop_, [] {}) {
  const Journal::Contents contents = journal->Load();
  journal_lost_ = contents.lost;
  saved_histories_ = journal->LoadMemberships();
  ReadMemberships(saved_histories_);
  for (const Journal::Entry& entry : contents.entries) MonitorOf(entry.server).Restore(entry);
}

bool Control::Step() {
  loop_.Wait();
  for (const ControlMessage& message : shared_.control.TakeAll()) {
    std::visit([this](const auto& content) { Handle(content); }, message);
  }
  loop_.Run();
  bool reloaded = false;
  if (next_config_ != nullptr && (dns_.complete() || !names_deadline_.armed())) {
    reloaded = config_ != nullptr;
    config_ = std::exchange(next_config_, nullptr);
    Rebuild();
  } else if (names_changed_ && config_ != nullptr) {
    Rebuild();
  }
  if (topology_ == nullptr) return !stopping_;

  InvalidateCopies();
  for (const std::string& server : std::exchange(context_.flushed, {})) AllowCopies(server);
  NoteAbsences();
  ReviewPools();
  PassOnDeferredDeletes();
  PassOnUnlistedDeletes();
  NoteCatchingUp();
  // An ack promises that the owed delete is stored, and that the table keeps reactors from the key.
  if (!context_.journal->Commit() && !journal_timer_.armed())
    journal_timer_.ArmAfter(kJournalRetry);
  if (context_.journal->postponed()) commit_timer_.ArmAfter(kCommitRetry);
  if (std::exchange(context_.status_changed, false)) Publish();
  ExtendValidity();
  if (reloaded) LogInfo("the new configuration is in force");
  if (std::exchange(context_.figures_changed, false) && !publish_timer_.armed()) {
    publish_timer_.ArmAfter(kFiguresDelay);
  }
  if (std::exchange(context_.usage_changed, false) && !usage_timer_.armed()) {
    usage_timer_.ArmAfter(kUsageDelayPerServer * topology_->servers.size());
  }
  Acknowledge();
  return !stopping_ ||
         (stop_deadline_.armed() && std::ranges::any_of(monitors_, [](const auto& entry) {
            return entry.second.replaying();
          }));
}

void Control::Acknowledge() {
  for (const OwedDeleteAck& ack : std::exchange(context_.acks, {})) {
    shared_.reactors[ack.reactor].mailbox.Post(ack);
  }
  for (const auto& on_recorded : std::exchange(on_recorded_, {})) on_recorded();
  const auto is_clear = [](auto& entry) {
    return !entry.second.assigned() || entry.second.owed().clear();
  };
  if (on_clear_ && std::ranges::all_of(monitors_, is_clear)) std::exchange(on_clear_, nullptr)();
}

bool Control::is_surveying() const {
  return survey_deadline_.armed() && std::ranges::any_of(monitors_, [](const auto& entry) {
           return entry.second.is_unknown();
         });
}

void Control::Handle(const Outage& outage) { MonitorOf(outage.server).OnOutage(outage); }

void Control::Handle(const Overflow& overflow) {
  MonitorOf(overflow.server).notes().OnOverflow(overflow.words);
}

void Control::Handle(const OwedDelete& owed) { MonitorOf(owed.server).OnOwedDelete(owed); }

void Control::Handle(const DoubtSettled& settled) {
  MonitorOf(settled.server).OnDoubtSettled(settled.doubt);
}

void Control::Handle(const ReplayWaiter& waiter) { on_clear_ = waiter.on_clear; }

void Control::Handle(const TrimMemory& /*trim*/) {
  if (!trim_timer_.armed()) trim_timer_.ArmAfter(kTrimDelay);
}

void Control::Handle(const Resolved& resolved) { names_changed_ |= dns_.Record(resolved); }

void Control::Handle(const InheritedDebts& debts) {
  if (topology_ == nullptr) ReadMemberships(debts.memberships);
  inherited_ejections_ += debts.ejections;
  for (const Journal::Entry& entry : debts.entries) MonitorOf(entry.server).Inherit(entry);
  if (debts.on_recorded) on_recorded_.push_back(debts.on_recorded);
}

void Control::Handle(const JournalChange& change) {
  change.change();
  RetryJournal();
  context_.journal->SaveMemberships(saved_histories_);
  context_.journal->PassOnEjections(WriteEjections(*topology_));
}

void Control::Handle(const Warning& warning) { LogWarning(warning.text); }

void Control::Handle(const std::shared_ptr<const Config>& config) {
  next_config_ = config;
  std::set<std::string> hosts = HostNames(*config);
  if (config_ != nullptr) hosts.merge(HostNames(*config_));
  dns_.Follow(hosts);
  dns_.Refresh(/*only_unresolved=*/false);
  names_deadline_.ArmAfter(kNamesPatience);
}

void Control::Handle(const Stop& stop) {
  stopping_ = true;
  stop_deadline_.ArmAfter(kStopPatience);
  // The journal's trouble may have passed, and the next process would flush the servers for it.
  if (journal_timer_.armed()) RetryJournal();
  if (config_ == nullptr || !config_->state_dir.empty() || stop.hand_over) return;
  for (auto& [id, monitor] : monitors_) {
    if (!monitor.assigned() || monitor.replaying() || monitor.owed().clear()) continue;
    LogWarning(
        fmt::format("server {} is still owed deletes, which are lost without state_dir", id));
  }
}

ServerMonitor& Control::MonitorOf(const std::string& id) {
  return monitors_.try_emplace(id, context_, id).first->second;
}

// The hosts that are neither numeric nor paths, with those that keys are still moving from.
std::set<std::string> Control::HostNames(const Config& config) const {
  std::set<std::string> names;
  const auto add = [&](const std::vector<ServerConfig>& servers) {
    for (const ServerConfig& server : servers) {
      if (!server.unlisted && server.port != 0 && !Address::FromIp(server.host, server.port))
        names.insert(server.host);
    }
  };
  for (const PoolConfig& pool : config.pools) add(pool.servers);
  for (const auto& [pool, history] : histories_) {
    add(history.current.servers);
    if (history.migration) add(history.migration->old_servers);
  }
  return names;
}

void Control::RefreshNames() {
  const bool all = loop_.now() - last_full_refresh_ >= config_->dns_refresh;
  if (all) last_full_refresh_ = loop_.now();
  dns_.Refresh(/*only_unresolved=*/!all);
  if (!dns_.empty()) refresh_timer_.ArmAfter(std::min(config_->dns_refresh, kUnresolvedRetry));
}

void Control::Rebuild() {
  names_changed_ = false;
  context_.max_owed_keys = config_->max_owed_keys;
  const auto previous = std::exchange(
      topology_, BuildTopology(PlanMigrations(), dns_, topology_.get(), shared_.reactors.size()));
  Reassign(previous.get());
  AdoptEjections(std::exchange(inherited_ejections_, {}), *topology_, loop_.now());
  if (next_config_ == nullptr) dns_.Follow(HostNames(*config_));
  if (!refresh_timer_.armed()) RefreshNames();
  if (previous != nullptr) {
    FlushRemovedReplicas(*previous);
    FlushAddedReplicas(*previous);
  }
  for (const std::string& id : std::exchange(context_.dead_leavers, {})) {
    if (!MonitorOf(id).server().in_use || !MonitorOf(id).assigned()) MonitorOf(id).OweFlush();
  }
  for (auto& [name, rebalancer] : rebalancers_) rebalancer.Adopt(topology_);
  if (previous == nullptr) {
    survey_deadline_.ArmAfter(kSurveyPatience);
    marks_deadline_.ArmAfter(kMarksPatience);
  }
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
  context_.journal->Restart();
  for (auto& [id, monitor] : monitors_) monitor.owed().Rewrite();
}

void Control::Publish() {
  auto table = std::make_shared<RoutingTable>(RoutingTable{.topology = topology_});
  for (const Topology::Server& server : topology_->servers) {
    table->servers.push_back(MonitorOf(server.id).Status());
  }
  for (size_t i = 0; i < topology_->pools.size(); ++i) {
    const auto rebalancer = rebalancers_.find(topology_->config.pools[i].name);
    table->pools.push_back(rebalancer == rebalancers_.end() ? PoolStatus()
                                                            : rebalancer->second.Status());
    if (!topology_->config.pools[i].replicated) continue;
    for (const size_t server : topology_->pools[i].all_servers)
      table->servers[server].refilling |=
          rebalancer->second.IsRefilling(topology_->servers[server].id);
  }
  for (size_t pool = 0; pool < topology_->pools.size(); ++pool)
    table->shares.push_back(Shares(pool));
  if (table_ != nullptr && *table == *table_) return;
  table_ = table;
  shared_.table.Publish(table_);
  for (const SharedState::ReactorSlot& reactor : shared_.reactors) reactor.mailbox.Wake();
}

}  // namespace carpool
