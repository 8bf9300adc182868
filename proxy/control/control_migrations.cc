// The part of Control that looks after the pools' lists of servers: their rebalancers, and the
// deletes that wait for keys to have a home.
#include <algorithm>
#include <utility>

#include "proxy/control/control.h"
#include "proxy/control/topology.h"
#include "proxy/routing/route_walk.h"
#include "proxy/runtime/log.h"

namespace carpool {
namespace {

constexpr Duration kReturnPatience = std::chrono::seconds(3);

// Those whose id begins so, each with the rest of it.
std::vector<std::pair<std::string, ServerMonitor*>> WithPrefix(
    std::map<std::string, ServerMonitor>& monitors, std::string_view prefix) {
  std::vector<std::pair<std::string, ServerMonitor*>> found;
  for (auto it = monitors.lower_bound(std::string(prefix));
       it != monitors.end() && it->first.starts_with(prefix); ++it)
    found.emplace_back(it->first.substr(prefix.size()), &it->second);
  return found;
}

}  // namespace

void Control::ReadMemberships(const std::string& text) {
  if (text.empty()) return;
  const std::optional<PoolHistories> histories = ReadHistories(text);
  if (!histories)
    LogError(
        "the file 'pools' in state_dir is damaged, so no change of servers is seen at this start");
  histories_ = histories.value_or(PoolHistories());
}

// The configuration as it is to be routed now.
Config Control::PlanMigrations() {
  Config planned = *config_;
  std::set<std::string> names;
  for (PoolConfig& pool : planned.pools) {
    if (pool.route != nullptr) continue;
    names.insert(pool.name);
    pool.servers = ExpandNames(pool.servers, dns_);
    const auto [history, is_new] = histories_.try_emplace(pool.name);
    const auto monitor_of = [this](const std::string& id) -> ServerMonitor& {
      return MonitorOf(id);
    };
    rebalancers_.try_emplace(pool.name, context_, shared_, monitor_of, pool.name, history->second)
        .first->second.Plan(pool, is_new);
  }
  const auto is_gone = [&](const auto& entry) { return !names.contains(entry.first); };
  std::erase_if(rebalancers_, is_gone);
  std::erase_if(histories_, is_gone);
  // The next process would begin to migrate from such a list, while the others still use it.
  PoolHistories own = histories_;
  std::erase_if(own,
                [this](const auto& it) { return rebalancers_.at(it.first).is_on_their_list(); });
  const std::string text = WriteHistories(own);
  if (std::exchange(saved_histories_, text) != text) context_.journal->SaveMemberships(text);
  return planned;
}

// After a freeze or a partition, clients wait as they do at the start.
void Control::NoteAbsences() {
  for (auto& [name, rebalancer] : rebalancers_) {
    if (!rebalancer.NoteAbsence()) continue;
    // Before any reactor's turn began.
    shared_.table_valid_until = loop_.now() - std::chrono::hours(1);
    return_deadline_.ArmAfter(kReturnPatience);
    context_.status_changed = true;
  }
}

// Reactors may wake before this thread does, so they go by the clock.
void Control::ExtendValidity() {
  const auto is_behind = [](const auto& entry) { return entry.second.IsCatchingUp(); };
  if (return_deadline_.armed() && std::ranges::any_of(rebalancers_, is_behind)) return;
  return_deadline_.Cancel();
  Duration span = std::chrono::hours(1);
  for (auto& [name, rebalancer] : rebalancers_) span = std::min(span, rebalancer.EndAbsence());
  validity_timer_.ArmAfter(span * 2 / 3);
  if (shared_.table_valid_until.exchange(loop_.now() + span) > loop_.engine().Now()) return;
  for (const SharedState::ReactorSlot& reactor : shared_.reactors) reactor.mailbox.Wake();
}

void Control::ReviewPools() {
  for (const ReplayedDelete& replayed : std::exchange(context_.replayed, {})) {
    for (auto& [name, rebalancer] : rebalancers_) rebalancer.OnReplayed(replayed);
  }
  for (auto& [name, rebalancer] : rebalancers_) {
    if (context_.status_changed) rebalancer.Review();
  }
  while (std::exchange(context_.plan_changed, false)) Rebuild();
}

KeyTest Control::OldKeysOn(const std::string& server, const std::set<std::string>& sweeps) const {
  std::vector<std::pair<size_t, KeyTest>> gains;
  for (const std::string& text : sweeps) {
    const std::optional<PoolHistories> histories = ReadHistories(text);
    if (!histories) return nullptr;
    for (const auto& [name, history] : *histories) {
      const size_t pool = topology_->config.PoolIndex(name);
      if (pool == topology_->pools.size()) return nullptr;
      gains.emplace_back(pool, KeysNotOn(server, history.list_with_keys()));
    }
  }
  return [gains, topology = topology_](std::string_view key) {
    return std::ranges::any_of(gains, [&](const auto& it) {
      return IsRoutedTo(*topology, it.first, key) && it.second(key);
    });
  };
}

void Control::PassOnDeferredDeletes() {
  for (const auto& [name, monitor] : WithPrefix(monitors_, kDeferredPrefix)) {
    OwedDeletes& deferred = monitor->owed();
    const auto pool = rebalancers_.find(name);
    if (deferred.clear() || pool == rebalancers_.end() || pool->second.MayMissHomes()) continue;
    const auto homes = [&](std::optional<std::string_view> key) {
      return RouteWalk(*topology_, *topology_->graph->pools.at(pool->first), key).servers;
    };
    if (deferred.owes_flush()) {
      for (const RouteWalk::Place& home : homes({}))
        MonitorOf(topology_->servers[home.index].id).FlushBeforeUse();
    }
    for (const std::string& key : deferred.Keys()) {
      for (const RouteWalk::Place& home : homes(key))
        MonitorOf(topology_->servers[home.index].id).Owe(key);
    }
    deferred.Discard();
    context_.status_changed = true;
  }
}

// What was owed to a server that this process could not use holds, should it ever be told of that.
void Control::PassOnUnlistedDeletes() {
  const auto is_left_out = [](const auto& entry) { return entry.second.is_left_out(); };
  for (const auto& [id, unlisted] : WithPrefix(monitors_, kUnlistedPrefix)) {
    OwedDeletes& owed = unlisted->owed();
    if (unlisted->assigned() || owed.clear() || std::ranges::any_of(rebalancers_, is_left_out))
      continue;
    ServerMonitor& server = MonitorOf(id);
    if (owed.owes_flush()) server.Inherit({server.server().id, ""});
    for (const std::string& key : owed.Keys()) server.Inherit({server.server().id, key});
    owed.Discard();
    context_.status_changed = true;
  }
}

// Until then a draining server may have keys that other proxies are still copying.
void Control::NoteCatchingUp() {
  const auto is_behind = [](const auto& entry) { return entry.second.MayMissHomes(); };
  if (context_.caught_up || std::ranges::any_of(rebalancers_, is_behind)) return;
  context_.caught_up = true;
  for (auto& [id, monitor] : monitors_) monitor.notes().Update();
}

bool Control::may_be_behind() const {
  return marks_deadline_.armed() && std::ranges::any_of(rebalancers_, [](const auto& entry) {
           return entry.second.MayBeBehind();
         });
}

void Control::Handle(const RestoreKeys& answer) {
  if (const auto pool = rebalancers_.find(answer.pool); pool != rebalancers_.end())
    pool->second.OnRestored(answer);
}

void Control::Handle(const LostCopy& lost) {
  if (const auto pool = rebalancers_.find(lost.pool); pool != rebalancers_.end())
    pool->second.OnLostCopy(lost.key);
}

}  // namespace carpool
