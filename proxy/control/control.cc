#include "proxy/control/control.h"

#include <fmt/core.h>

#include <algorithm>
#include <set>
#include <utility>
#include <variant>

#include "proxy/control/topology.h"
#include "proxy/io/log.h"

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
// Servers that have left the configuration with debts, which hold if they come back.
constexpr size_t kMaxAbsentServers = 1024;

}  // namespace

Control::Control(Engine& engine, Switchboard& board, Resolver& resolver, Journal& journal)
    : board_(board),
      loop_(engine),
      office_{loop_, journal},
      directory_(resolver),
      last_full_refresh_(loop_.now()),
      names_deadline_(loop_, [] {}),
      refresh_timer_(loop_, [this] { RefreshNames(); }),
      publish_timer_(loop_, [this] { office_.status_changed = true; }),
      journal_timer_(loop_, [this] { RetryJournal(); }),
      stop_deadline_(loop_, [] {}) {
  const Journal::Contents contents = journal.Load();
  journal_lost_ = contents.lost;
  for (const Journal::Entry& entry : contents.entries)
    WardenOf(entry.server).ledger().Restore(entry);
}

bool Control::Step() {
  loop_.Wait();
  for (const ControlMessage& message : board_.control.TakeAll()) {
    std::visit([this](const auto& content) { Handle(content); }, message);
  }
  loop_.Run();
  if (next_config_ != nullptr && (directory_.complete() || !names_deadline_.armed())) {
    if (config_ != nullptr) LogInfo("the new configuration is in force");
    config_ = std::exchange(next_config_, nullptr);
    Rebuild();
  } else if (names_changed_ && config_ != nullptr) {
    Rebuild();
  }
  if (topology_ == nullptr) return !stopping_;

  ChaseCopies();
  // A receipt promises that the debt is stored, and that the table keeps reactors from the key.
  if (!office_.journal.Commit() && !journal_timer_.armed()) journal_timer_.ArmAfter(kJournalRetry);
  if (office_.journal.postponed()) commit_timer_.ArmAfter(kCommitRetry);
  if (std::exchange(office_.status_changed, false)) Publish();
  if (std::exchange(office_.figures_changed, false) && !publish_timer_.armed()) {
    publish_timer_.ArmAfter(kFiguresDelay);
  }
  if (std::exchange(office_.usage_changed, false) && !usage_timer_.armed()) {
    usage_timer_.ArmAfter(kUsageDelayPerServer * topology_->servers.size());
  }
  for (const Receipt& receipt : std::exchange(office_.receipts, {})) {
    board_.reactors[receipt.reactor].mailbox.Post(receipt);
  }
  const auto is_clear = [](auto& entry) {
    return !entry.second.on_duty() || entry.second.ledger().clear();
  };
  if (on_clear_ && std::ranges::all_of(wardens_, is_clear)) std::exchange(on_clear_, nullptr)();
  return !stopping_ ||
         (stop_deadline_.armed() &&
          std::ranges::any_of(wardens_, [](const auto& entry) { return entry.second.repaying(); }));
}

bool Control::is_surveying() const {
  return survey_deadline_.armed() && std::ranges::any_of(wardens_, [](const auto& entry) {
           return entry.second.is_stranger();
         });
}

void Control::Handle(const Outage& outage) { WardenOf(outage.server).OnOutage(outage); }

void Control::Handle(const Overflow& overflow) { WardenOf(overflow.server).OnOverflow(overflow); }

void Control::Handle(const Debt& debt) { WardenOf(debt.server).OnDebt(debt); }

void Control::Handle(const DoubtSettled& settled) {
  WardenOf(settled.server).OnDoubtSettled(settled.doubt);
}

void Control::Handle(const Audit& audit) { on_clear_ = audit.on_clear; }

void Control::Handle(const Trim& /*trim*/) {
  if (!trim_timer_.armed()) trim_timer_.ArmAfter(kTrimDelay);
}

void Control::Handle(const Resolved& resolved) { names_changed_ |= directory_.Record(resolved); }

void Control::Handle(const std::shared_ptr<const Config>& config) {
  next_config_ = config;
  std::set<std::string> hosts = HostNames(*config);
  if (config_ != nullptr) hosts.merge(HostNames(*config_));
  directory_.Follow(hosts);
  directory_.Refresh(/*only_unresolved=*/false);
  names_deadline_.ArmAfter(kNamesPatience);
}

void Control::Handle(const Stop& /*stop*/) {
  stopping_ = true;
  stop_deadline_.ArmAfter(kStopPatience);
  // The journal's trouble may have passed, and the next process would flush the servers for it.
  if (journal_timer_.armed()) RetryJournal();
  if (config_ == nullptr || !config_->state_dir.empty()) return;
  for (auto& [id, warden] : wardens_) {
    if (!warden.on_duty() || warden.repaying() || warden.ledger().clear()) continue;
    LogWarning(
        fmt::format("server {} is still owed deletes, which are lost without state_dir", id));
  }
}

Warden& Control::WardenOf(const std::string& id) {
  return wardens_.try_emplace(id, office_, id).first->second;
}

void Control::RefreshNames() {
  const bool all = loop_.now() - last_full_refresh_ >= config_->dns_refresh;
  if (all) last_full_refresh_ = loop_.now();
  directory_.Refresh(/*only_unresolved=*/!all);
  if (!directory_.empty())
    refresh_timer_.ArmAfter(std::min(config_->dns_refresh, kUnresolvedRetry));
}

void Control::Rebuild() {
  names_changed_ = false;
  if (next_config_ == nullptr) directory_.Follow(HostNames(*config_));
  if (!refresh_timer_.armed()) RefreshNames();
  office_.max_owed_keys = config_->max_owed_keys;
  const auto previous = std::exchange(
      topology_, BuildTopology(*config_, directory_, topology_.get(), board_.reactors.size()));
  Reassign(previous.get());
  if (previous != nullptr) FlushLeavers(*previous);
  if (previous == nullptr) survey_deadline_.ArmAfter(kSurveyPatience);
  DismissIdleWardens();
  office_.status_changed = true;
}

void Control::Reassign(const Topology* previous) {
  const bool lost = std::exchange(journal_lost_, false);
  std::set<std::string> present;
  std::set<std::string> expanded;
  for (const Topology::Server& server : topology_->servers) {
    present.insert(server.id);
    Warden& warden = WardenOf(server.id);
    if (lost && server.debt_overflow != DebtOverflow::kAcceptStale) warden.OweFlush();
    // What was owed to a name before it resolved is owed to each server behind it.
    if (server.configured_as != server.id && wardens_.contains(server.configured_as) &&
        !warden.on_duty()) {
      warden.ledger().Inherit(WardenOf(server.configured_as).ledger());
      expanded.insert(server.configured_as);
    }
    warden.Assign(server);
  }
  for (size_t i = 0; previous != nullptr && i < previous->servers.size(); ++i) {
    if (!present.contains(previous->servers[i].id)) WardenOf(previous->servers[i].id).Relieve();
  }
  for (const std::string& name : expanded) {
    if (!present.contains(name)) WardenOf(name).ledger().WriteOff();
  }
}

// A replica that leaves its pool misses every write from then on.
void Control::FlushLeavers(const Topology& previous) {
  for (size_t i = 0; i < previous.pools.size(); ++i) {
    const PoolConfig& pool = previous.config.pools[i];
    if (!pool.replicated || config_->PoolIndex(pool.name) == config_->pools.size()) continue;
    for (const size_t member : AllServers(previous, i)) {
      const Topology::Server& server = previous.servers[member];
      Warden& warden = WardenOf(server.id);
      if (!warden.on_duty() && !server.addresses.empty() &&
          server.debt_overflow == DebtOverflow::kFlush) {
        warden.OweFlush();
      }
    }
  }
}

// Another proxy knows of no doubt, and may have copied a late write to the other replicas. A copy
// that is still on its way needs no chasing: its maker asks the source again, and finds it gone.
void Control::ChaseCopies() {
  for (const auto& [server, key] : std::exchange(office_.acquitted, {})) {
    for (const size_t other : OtherReplicas(*topology_, server, key))
      WardenOf(topology_->servers[other].id).Owe(key);
  }
}

void Control::DismissIdleWardens() {
  size_t absent = 0;
  for (auto entry = wardens_.begin(); entry != wardens_.end();) {
    Warden& warden = entry->second;
    if (!warden.on_duty() && !warden.ledger().clear() && ++absent > kMaxAbsentServers) {
      warden.ledger().WriteOff();
    }
    entry = !warden.on_duty() && warden.ledger().clear() ? wardens_.erase(entry) : std::next(entry);
  }
}

void Control::RetryJournal() {
  office_.journal.Restart();
  for (auto& [id, warden] : wardens_) warden.ledger().Rewrite();
}

void Control::Publish() {
  auto table = std::make_shared<Table>(Table{.topology = topology_});
  for (const Topology::Server& server : topology_->servers) {
    table->servers.push_back(WardenOf(server.id).Status());
  }
  for (size_t pool = 0; pool < topology_->pools.size(); ++pool)
    table->shares.push_back(Shares(pool));
  if (table_ != nullptr && *table == *table_) return;
  table_ = table;
  board_.table.Publish(table_);
  for (const Switchboard::Desk& reactor : board_.reactors) reactor.mailbox.Wake();
}

// Replicas that are down get no share, and take none from the floors of the others.
std::vector<double> Control::Shares(size_t pool) {
  const PoolConfig& config = config_->pools[pool];
  if (!config.replicated) return {};
  std::vector<std::vector<size_t>> replicas;
  for (const size_t server : topology_->pools[pool].servers) replicas.push_back({server});
  for (const size_t other : topology_->pools[pool].replica_pools) {
    replicas.push_back(topology_->pools[other].servers);
  }
  std::vector<size_t> live;
  std::vector<uint64_t> bytes;
  for (size_t i = 0; i < replicas.size(); ++i) {
    bool up = false;
    uint64_t sum = 0;
    for (const size_t server : replicas[i]) {
      Warden& warden = WardenOf(topology_->servers[server].id);
      up |= warden.Status().up;
      sum += warden.bytes();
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
