// The part of Control that looks after replicas: what they are owed for each other's sake, and
// their shares of reads.
#include <algorithm>

#include "proxy/control/control.h"
#include "proxy/control/topology.h"
#include "proxy/core/marks.h"

namespace carpool {

// A replica that joins without a migration has missed every write until now.
void Control::FlushAddedReplicas(const Topology& previous) {
  for (size_t i = 0; i < topology_->pools.size(); ++i) {
    const PoolConfig& pool = topology_->config.pools[i];
    const size_t before = previous.config.PoolIndex(pool.name);
    if (!pool.replicated || before == previous.pools.size()) continue;
    const PoolConfig& old = previous.config.pools[before];
    if (!old.replicated || std::ranges::any_of(old.servers, &ServerConfig::all_addresses)) continue;
    std::vector<size_t> candidates =
        pool.migrates() ? std::vector<size_t>() : topology_->pools[i].servers;
    for (const std::string& name : pool.replica_pools) {
      if (std::ranges::count(old.replica_pools, name) == 0)
        std::ranges::copy(topology_->PoolNamed(name).all_servers, std::back_inserter(candidates));
    }
    for (const size_t candidate : candidates) {
      const Topology::Server& server = topology_->servers[candidate];
      const bool was_in = std::ranges::any_of(previous.pools[before].all_servers, [&](size_t it) {
        return previous.servers[it].id == server.id;
      });
      if (!was_in && server.debt_overflow == DebtOverflow::kFlush)
        MonitorOf(server.id).FlushBeforeUse();
    }
  }
}

// A replica that leaves its pool misses every write from then on. A migration would sweep it on its
// return, and other proxies may be using it by then.
void Control::FlushRemovedReplicas(const Topology& previous) {
  for (size_t i = 0; i < previous.pools.size(); ++i) {
    const PoolConfig& pool = previous.config.pools[i];
    const size_t now = config_->PoolIndex(pool.name);
    if (!pool.replicated || now == config_->pools.size()) continue;
    const bool migrates = config_->pools[now].migrates();
    for (const size_t member : previous.pools[i].all_servers) {
      const Topology::Server& server = previous.servers[member];
      ServerMonitor& monitor = MonitorOf(server.id);
      if (migrates && std::ranges::count(previous.pools[i].servers, member) > 0) continue;
      if (!monitor.assigned() && !server.addresses.empty() &&
          server.debt_overflow == DebtOverflow::kFlush)
        monitor.OweFlush();
    }
  }
}

std::vector<std::string> Control::ReplicasBeside(const std::string& server) const {
  std::set<std::string> others;
  for (size_t i = 0; i < topology_->pools.size(); ++i) {
    if (!topology_->config.pools[i].replicated) continue;
    std::set<std::string> members;
    for (const size_t member : topology_->pools[i].all_servers)
      members.insert(topology_->servers[member].id);
    if (members.erase(server) > 0) others.merge(members);
  }
  return {others.begin(), others.end()};
}

// Another proxy knows of no doubt or owed delete, and has left a mark that it copied what may be a
// late write or an old value.
void Control::InvalidateCopies() {
  for (const auto& [server, key] : std::exchange(context_.doubts_ended, {})) {
    for (const size_t other : OtherReplicas(*topology_, server, key))
      MonitorOf(topology_->servers[other].id).Owe(key);
  }
  for (const auto& [server, key] : std::exchange(context_.refilled_stale, {}))
    key.empty() ? MonitorOf(server).FlushBeforeUse() : MonitorOf(server).Owe(key);
}

// A client's flush that this server missed has left a mark on the other replicas.
void Control::AllowCopies(const std::string& flushed) {
  const std::vector<std::string> others = ReplicasBeside(flushed);
  const auto owes_flush = [this](const auto& it) { return MonitorOf(it).owed().owes_flush(); };
  if (std::ranges::any_of(others, owes_flush)) return;
  for (const std::string& other : others) MonitorOf(other).Owe(std::string(kFlushingKey));
}

// Replicas that are down get no share, and take none from the floors of the others. Nor do those of
// other zones, while one of this proxy's is up.
std::vector<double> Control::Shares(size_t pool) {
  const PoolConfig& config = topology_->config.pools[pool];
  const Topology::Pool& layout = topology_->pools[pool];
  if (!config.replicated) return {};
  std::vector<std::pair<std::vector<size_t>, std::string>> replicas;
  replicas.reserve(layout.servers.size() + layout.replica_pools.size());
  for (size_t i = 0; i < layout.servers.size(); ++i) {
    replicas.emplace_back(std::vector<size_t>(layout.deletes_only[i] ? 0 : 1, layout.servers[i]),
                          topology_->servers[layout.servers[i]].zone);
  }
  for (const size_t other : layout.replica_pools)
    replicas.emplace_back(topology_->pools[other].all_servers, topology_->config.pools[other].zone);
  const auto is_up = [&](const auto& replica) {
    return std::ranges::any_of(
        replica.first, [&](size_t it) { return MonitorOf(topology_->servers[it].id).Status().up; });
  };
  const auto is_near = [&](const auto& replica) {
    return !config_->zone.empty() && replica.second == config_->zone && is_up(replica);
  };
  const bool any_near = std::ranges::any_of(replicas, is_near);
  std::vector<size_t> live;
  std::vector<uint64_t> bytes;
  for (size_t i = 0; i < replicas.size(); ++i) {
    if (any_near ? !is_near(replicas[i]) : !is_up(replicas[i])) continue;
    live.push_back(i);
    bytes.push_back(0);
    for (const size_t server : replicas[i].first)
      bytes.back() += MonitorOf(topology_->servers[server].id).bytes();
  }
  const std::vector<double> live_shares = ComputeShares(bytes, config.score, config.min_percent);
  std::vector<double> shares(replicas.size());
  for (size_t i = 0; i < live.size(); ++i) shares[live[i]] = live_shares[i];
  return shares;
}

}  // namespace carpool
