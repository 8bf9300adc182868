#include "proxy/control/topology.h"

#include <algorithm>
#include <map>
#include <set>
#include <utility>

#include "balancer/hash.h"

namespace carpool {
namespace {

// Tags keep cas values under 2^53, which clients that hold them as doubles need.
constexpr int kCasTagShift = 41;
constexpr uint64_t kCasTags = 4095;

// The servers that an entry stands for: itself, or one for each address of its name.
std::vector<ServerConfig> Expand(const ServerConfig& entry, const Directory& directory) {
  const std::vector<std::string> ips = directory.Ips(entry.host);
  if (!entry.all_addresses || ips.empty()) return {entry};
  // A host with both kinds of address must not count twice.
  std::vector<ServerConfig> servers;
  for (const std::string& ip : ips) {
    if (IsIpv6(ip) != IsIpv6(ips.front())) break;
    servers.push_back({.host = ip, .port = entry.port, .weight = entry.weight});
  }
  return servers;
}

std::vector<Address> AddressesOf(const ServerConfig& server, const Directory& directory) {
  std::vector<Address> addresses;
  for (const std::string& ip : directory.Ips(server.host)) {
    const auto address =
        server.port == 0 ? Address::FromPath(ip) : Address::FromIp(ip, server.port);
    if (address) addresses.push_back(*address);
  }
  return addresses;
}

class Builder {
 public:
  Builder(const Config& config, const Directory& directory) : directory_(directory) {
    topology_.config = config;
  }

  Topology Build(const Topology* previous, size_t reactors) && {
    for (const PoolConfig& config : topology_.config.pools) AddPool(config, previous);
    for (size_t i = 0; i < topology_.pools.size(); ++i) MarkSeveralHomes(i);
    for (size_t i = 0; i < topology_.pools.size(); ++i) ApplyRole(i);
    MarkUses();
    AssignCasTags();
    AssignCounters(previous, reactors);
    return std::move(topology_);
  }

 private:
  void AddPool(const PoolConfig& config, const Topology* previous) {
    Topology::Pool& pool = topology_.pools.emplace_back();
    for (const ServerConfig& entry : config.servers) {
      for (const ServerConfig& server : Expand(entry, directory_)) {
        const size_t index = AddServer(server, entry, config);
        const std::string name = server.PlacedAs(config.scheme.distribution);
        // Two hosts may list one address.
        if (config.replicated
                ? std::ranges::count(pool.servers, index) > 0
                : std::ranges::count(pool.members, name, &Placement::Member::name) > 0) {
          continue;
        }
        pool.servers.push_back(index);
        pool.members.push_back({name, server.weight});
      }
    }
    for (const std::string& name : config.replica_pools) {
      pool.replica_pools.push_back(topology_.config.PoolIndex(name));
    }
    if (config.replicated) return;
    if (previous != nullptr) Inherit(*previous, config, pool);
    if (pool.placement == nullptr) {
      pool.placement = std::make_shared<Placement>(pool.members, config.scheme);
    }
    if (!config.auto_eject) return;
    if (pool.roster == nullptr)
      pool.roster = std::make_shared<Roster>(pool.members, pool.placement);
    // memcached's clock moves in whole seconds.
    pool.roster->SetTerms({config.eject_for, std::chrono::seconds(config.eject_ttl_seconds + 1) +
                                                 config.upstream.deadline});
  }

  void Inherit(const Topology& previous, const PoolConfig& config, Topology::Pool& pool) const {
    const auto same_server = [&](size_t before, size_t now) {
      return previous.servers[before].id == topology_.servers[now].id;
    };
    for (size_t i = 0; i < previous.pools.size(); ++i) {
      const Topology::Pool& old = previous.pools[i];
      if (old.placement == nullptr || old.members != pool.members ||
          old.placement->scheme() != config.scheme) {
        continue;
      }
      pool.placement = old.placement;
      if (previous.config.pools[i].name != config.name) continue;
      if (config.auto_eject && std::ranges::equal(old.servers, pool.servers, same_server)) {
        pool.roster = old.roster;
      }
      return;
    }
  }

  size_t AddServer(const ServerConfig& server, const ServerConfig& entry, const PoolConfig& pool) {
    const auto [known, added] = index_.try_emplace(server.id(), topology_.servers.size());
    if (added) {
      topology_.servers.push_back({.id = server.id(),
                                   .configured_as = entry.id(),
                                   .addresses = AddressesOf(server, directory_),
                                   .poll = topology_.config.stats_poll,
                                   .security = pool.upstream.security,
                                   .host = entry.host});
    }
    Duration& timeout = topology_.servers[known->second].timeout;
    timeout = std::max(timeout, pool.upstream.timeout);
    return known->second;
  }

  void MarkSeveralHomes(size_t index) {
    const PoolConfig& config = topology_.config.pools[index];
    Topology::Pool& pool = topology_.pools[index];
    pool.several_homes |= config.replicated || config.auto_eject;
    for (const std::string& other : config.PoolsUsed()) {
      pool.several_homes = topology_.pools[topology_.config.PoolIndex(other)].several_homes = true;
    }
  }

  // A server in several pools takes the safest policy among them.
  void ApplyRole(size_t index) {
    const PoolConfig& config = topology_.config.pools[index];
    DebtOverflow policy = config.debt_overflow;
    // Here clients were told that their writes succeeded.
    const bool hides_errors =
        config.replicated || config.auto_eject || !config.PoolsUsed().empty() ||
        topology_.config.broadcasts_to(config.name) ||
        std::ranges::count(topology_.config.pools, config.name, &PoolConfig::warm_from) > 0;
    if (policy == DebtOverflow::kByRole && hides_errors) policy = DebtOverflow::kFlush;
    for (const size_t member : AllServers(topology_, index)) {
      Topology::Server& server = topology_.servers[member];
      if (server.debt_overflow != DebtOverflow::kFlush && policy != DebtOverflow::kByRole) {
        server.debt_overflow = policy;
      }
      if (config.replicated) server.poll = std::min(server.poll, config.memory_poll);
    }
  }

  void Mark(const std::string& pool, bool Topology::Server::* use) {
    for (const size_t member : AllServers(topology_, topology_.config.PoolIndex(pool)))
      topology_.servers[member].*use = true;
  }

  void MarkLeases(const std::string& pool) {
    Mark(pool, &Topology::Server::holds_leases);
    for (const std::string& other :
         topology_.config.pools[topology_.config.PoolIndex(pool)].PoolsUsed())
      MarkLeases(other);
  }

  void MarkUses() {
    using Server = Topology::Server;
    for (const PoolConfig& pool : topology_.config.pools) {
      if (pool.replicated) Mark(pool.name, &Server::is_replica);
      if (pool.upstream.udp) Mark(pool.name, &Server::uses_udp);
      if (pool.warm_from.empty()) continue;
      Mark(pool.name, &Server::is_cold);
      Mark(pool.warm_from, &Server::is_warm);
    }
    for (const ListenerConfig& listener : topology_.config.listeners) {
      for (const RouteConfig& route : listener.routes) {
        for (const std::string& target : route.broadcast) Mark(target, &Server::hears_broadcasts);
        if (route.leases.mode == LeaseMode::kOn) MarkLeases(route.pool);
      }
    }
  }

  void AssignCounters(const Topology* previous, size_t reactors) {
    for (size_t i = 0; i < topology_.pools.size(); ++i) {
      const size_t old =
          previous == nullptr ? 0 : previous->config.PoolIndex(topology_.config.pools[i].name);
      topology_.pools[i].counters = previous != nullptr && old < previous->pools.size()
                                        ? previous->pools[old].counters
                                        : std::make_shared<std::vector<PoolCounters>>(reactors);
    }
    for (size_t i = 0; previous != nullptr && i < previous->servers.size(); ++i) {
      const auto kept = index_.find(previous->servers[i].id);
      if (kept != index_.end())
        topology_.servers[kept->second].counters = previous->servers[i].counters;
    }
    for (Topology::Server& server : topology_.servers) {
      if (server.counters == nullptr)
        server.counters = std::make_shared<std::vector<ServerCounters>>(reactors);
    }
  }

  // From the id, so that proxies agree; then made distinct, in the order of the ids.
  void AssignCasTags() {
    std::set<uint64_t> taken;
    for (const auto& [id, index] : index_) {
      uint64_t tag = Hash(id) % kCasTags;
      while (taken.size() < kCasTags && !taken.insert(tag).second) tag = (tag + 1) % kCasTags;
      topology_.servers[index].cas_tag = (tag + 1) << kCasTagShift;
    }
  }

  const Directory& directory_;
  Topology topology_;
  std::map<std::string, size_t> index_;
};

}  // namespace

std::shared_ptr<const Topology> BuildTopology(const Config& config, const Directory& directory,
                                              const Topology* previous, size_t reactors) {
  return std::make_shared<Topology>(Builder(config, directory).Build(previous, reactors));
}

std::vector<size_t> OtherReplicas(const Topology& topology, const std::string& server,
                                  std::string_view key) {
  const auto is_server = [&](size_t index) { return topology.servers[index].id == server; };
  std::vector<size_t> others;
  for (size_t i = 0; i < topology.pools.size(); ++i) {
    if (!topology.config.pools[i].replicated) continue;
    std::vector<size_t> homes = topology.pools[i].servers;
    for (const size_t other : topology.pools[i].replica_pools) {
      const Topology::Pool& shards = topology.pools[other];
      homes.push_back(shards.servers[shards.placement->Pick(key, Hash(key))]);
    }
    if (std::erase_if(homes, is_server) > 0)
      others.insert(others.end(), homes.begin(), homes.end());
  }
  return others;
}

}  // namespace carpool
