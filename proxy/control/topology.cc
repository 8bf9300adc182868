#include "proxy/control/topology.h"

#include <algorithm>
#include <map>
#include <set>
#include <utility>

#include "balancer/hash.h"
#include "proxy/core/marks.h"
#include "proxy/routes/shorthand.h"
#include "proxy/routing/route_walk.h"

namespace carpool {
namespace {

// Tags keep cas values under 2^53, which clients that hold them as doubles need.
constexpr int kCasTagShift = 41;
constexpr uint64_t kCasTags = 4095;

std::vector<Address> AddressesOf(const ServerConfig& server, const DnsCache& dns) {
  std::vector<Address> addresses;
  if (server.unlisted) return addresses;
  for (const std::string& ip : dns.Ips(server.host)) {
    const auto address =
        server.port == 0 ? Address::FromPath(ip) : Address::FromIp(ip, server.port);
    if (address) addresses.push_back(*address);
  }
  return addresses;
}

class Builder {
 public:
  Builder(const Config& config, const DnsCache& dns) : dns_(dns) { topology_.config = config; }

  Topology Build(const Topology* previous, size_t reactors) && {
    for (const PoolConfig& config : topology_.config.pools) AddPool(config, previous);
    topology_.graph = std::make_shared<RouteGraph>(ExpandRoutes(topology_.config));
    for (const auto& [name, spec] : topology_.graph->pools) AddRoles(*spec);
    for (const RouteSpecPtr& root : topology_.graph->roots) {
      for (const auto& [index, roles] : AddRoles(*root))
        topology_.pools[index].routed |= (roles & role::kBroadcasts) == 0;
    }
    topology_.generation = previous == nullptr ? 1 : previous->generation + 1;
    for (size_t i = 0; i < topology_.pools.size(); ++i) ApplySettings(i);
    AssignCasTags();
    AssignCounters(previous, reactors);
    return std::move(topology_);
  }

 private:
  void AddPool(const PoolConfig& config, const Topology* previous) {
    Topology::Pool& pool = topology_.pools.emplace_back();
    for (const ServerConfig& server : config.servers) AddMember(server, config, pool);
    if (config.migration) AddOldMembers(*config.migration, config, pool);
    for (const std::string& name : config.replica_pools) {
      pool.replica_pools.push_back(topology_.config.PoolIndex(name));
    }
    if (!config.sharded()) return;
    if (previous != nullptr) Inherit(*previous, config, pool);
    if (pool.placement == nullptr) {
      pool.placement = std::make_shared<Placement>(pool.members, config.scheme);
    }
    if (!config.auto_eject) return;
    if (pool.ejections == nullptr)
      pool.ejections = std::make_shared<EjectionState>(pool.members, pool.placement);
    // memcached's clock moves in whole seconds.
    pool.ejections->SetTerms({config.eject_for, std::chrono::seconds(config.eject_ttl_seconds + 1) +
                                                    config.upstream.deadline});
  }

  void AddMember(const ServerConfig& server, const PoolConfig& config, Topology::Pool& pool) {
    const size_t index = AddServer(server, config);
    if (server.draining) return pool.draining.push_back(index);
    if (config.replicated && std::ranges::count(pool.servers, index) > 0) return;
    pool.servers.push_back(index);
    pool.members.push_back({PlacedAs(server, config.scheme.distribution), server.weight});
    pool.deletes_only.push_back(false);
  }

  void AddOldMembers(const Migration& migration, const PoolConfig& config, Topology::Pool& pool) {
    const size_t staying_or_new = pool.servers.size();
    std::vector<Placement::Member> members;
    for (const ServerConfig& server : migration.old_servers) {
      pool.old_servers.push_back(AddServer(server, config));
      members.push_back({PlacedAs(server, migration.old_scheme.distribution), server.weight});
      if (!config.replicated) continue;
      AddMember(server, config, pool);
      // One that is to be the only replica may have a new name, which must not change its rank yet.
      if (staying_or_new == 1 && pool.servers[0] == pool.old_servers.back())
        pool.members[0].name = members.back().name;
    }
    if (!config.replicated)
      pool.old_placement = std::make_shared<Placement>(members, migration.old_scheme);
    for (size_t i = 0; i < pool.servers.size(); ++i) {
      using enum Migration::Change;
      const bool is_new = std::ranges::count(pool.old_servers, pool.servers[i]) == 0;
      pool.changes.push_back(is_new ? kJoins : kStays);
      if (i >= staying_or_new) pool.changes[i] = kLeaves;
      pool.deletes_only[i] = Migration::OnlyDeletes(pool.changes[i], migration.phase);
    }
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
        pool.ejections = old.ejections;
      }
      return;
    }
  }

  size_t AddServer(const ServerConfig& server, const PoolConfig& pool) {
    const ServerConfig entry{.host = server.found_as.empty() ? server.host : server.found_as,
                             .port = server.port,
                             .unlisted = server.unlisted};
    const auto [known, added] = index_.try_emplace(server.id(), topology_.servers.size());
    if (added) {
      topology_.servers.push_back({.id = server.id(),
                                   .configured_as = entry.id(),
                                   .addresses = AddressesOf(server, dns_),
                                   .poll = topology_.config.stats_poll,
                                   .security = pool.upstream.security,
                                   .host = entry.host,
                                   .zone = server.zone});
    }
    (server.draining ? topology_.servers[known->second].draining
                     : topology_.servers[known->second].in_use) = true;
    Duration& timeout = topology_.servers[known->second].timeout;
    timeout = std::max(timeout, pool.upstream.timeout);
    return known->second;
  }

  // Returns the pools that it has reached.
  std::vector<RouteWalk::Place> AddRoles(const RouteSpec& spec) {
    const RouteWalk walk(topology_, spec);
    for (const auto& [index, roles] : walk.pools) topology_.pools[index].roles |= roles;
    for (const auto& [index, roles] : walk.servers) topology_.servers[index].roles |= roles;
    return walk.pools;
  }

  // A server in several pools takes the safest policy among them.
  void ApplySettings(size_t index) {
    const PoolConfig& config = topology_.config.pools[index];
    Topology::Pool& pool = topology_.pools[index];
    DebtOverflow policy = config.debt_overflow;
    // A replica that is a pool leaves it to the pool that it is in.
    if (policy == DebtOverflow::kByRole &&
        (config.replicated ||
         (pool.roles & (role::kHiddenErrors | role::kReplica)) == role::kHiddenErrors)) {
      policy = DebtOverflow::kFlush;
    }
    const RouteWalk walk(topology_, *topology_.graph->members.at(config.name));
    for (const RouteWalk::Place& member : walk.servers) {
      pool.all_servers.push_back(member.index);
      Topology::Server& server = topology_.servers[member.index];
      if (server.debt_overflow != DebtOverflow::kFlush && policy != DebtOverflow::kByRole)
        server.debt_overflow = policy;
      if (config.replicated) server.poll = std::min(server.poll, config.memory_poll);
    }
    for (const size_t member : pool.servers)
      topology_.servers[member].uses_udp |= config.upstream.udp;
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

  const DnsCache& dns_;
  Topology topology_;
  std::map<std::string, size_t> index_;
};

}  // namespace

std::vector<ServerConfig> ExpandNames(const std::vector<ServerConfig>& entries,
                                      const DnsCache& dns) {
  std::vector<ServerConfig> servers;
  std::set<std::string> seen;
  for (const ServerConfig& entry : entries) {
    const std::vector<std::string> ips = dns.Ips(entry.host);
    if (!entry.all_addresses || ips.empty()) {
      if (seen.insert(entry.id() + " " + entry.name).second) servers.push_back(entry);
      continue;
    }
    for (const std::string& ip : ips) {
      // A host with both kinds of address must not count twice, nor an address that two hosts list.
      if (IsIpv6(ip) != IsIpv6(ips.front())) break;
      const ServerConfig server{.host = ip,
                                .port = entry.port,
                                .weight = entry.weight,
                                .zone = entry.zone,
                                .draining = entry.draining,
                                .found_as = entry.host};
      if (seen.insert(server.id() + " ").second) servers.push_back(server);
    }
  }
  return servers;
}

std::shared_ptr<const Topology> BuildTopology(const Config& config, const DnsCache& dns,
                                              const Topology* previous, size_t reactors) {
  return std::make_shared<Topology>(Builder(config, dns).Build(previous, reactors));
}

bool IsRoutedTo(const Topology& topology, size_t pool, std::string_view key) {
  return !IsMark(key) && std::ranges::any_of(topology.graph->roots, [&](const RouteSpecPtr& root) {
    return std::ranges::count(RouteWalk(topology, *root, key).pools, pool,
                              &RouteWalk::Place::index) > 0;
  });
}

std::vector<size_t> OtherReplicas(const Topology& topology, const std::string& server,
                                  std::string_view key) {
  const auto is_server = [&](const RouteWalk::Place& it) {
    return topology.servers[it.index].id == server;
  };
  std::vector<size_t> others;
  for (const PoolConfig& pool : topology.config.pools) {
    if (!pool.replicated) continue;
    RouteWalk walk(topology, *topology.graph->members.at(pool.name), key);
    if (std::erase_if(walk.servers, is_server) == 0) continue;
    for (const RouteWalk::Place& other : walk.servers) others.push_back(other.index);
  }
  return others;
}

}  // namespace carpool
