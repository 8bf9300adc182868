// What the control thread publishes and the reactors read. Only its counters ever change.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <unordered_set>
#include <vector>

#include "balancer/placement.h"
#include "balancer/roster.h"
#include "proxy/config/config.h"
#include "proxy/core/counters.h"
#include "proxy/core/server_traits.h"
#include "proxy/io/address.h"
#include "proxy/io/engine.h"

namespace carpool {

// The configuration with its names resolved. It changes on a reload or when a name moves.
struct Topology {
  struct Server {
    std::string id;
    std::string configured_as;       // the id of the name that it came from
    std::vector<Address> addresses;  // tried in order; none if the name has not resolved
    Duration timeout{};              // for probes
    Duration poll{};                 // of its statistics
    DebtOverflow debt_overflow = DebtOverflow::kByRole;
    // Mixed into its cas values where a key has several homes, since servers hand out equal ones.
    uint64_t cas_tag = 0;
    // What the routes ask of it.
    bool hears_broadcasts = false;  // so it may be another proxy
    bool is_replica = false;
    bool holds_leases = false;
    bool is_cold = false;
    bool is_warm = false;
    bool uses_udp = false;
    // By reactor. They pass from one topology to the next.
    std::shared_ptr<std::vector<ServerCounters>> counters;
    SecurityConfig security;  // for the control thread's connections
    std::string host;
  };

  // Parallel to config.pools.
  struct Pool {
    std::vector<size_t> servers;             // a shard that has several names is here once for each
    std::vector<Placement::Member> members;  // parallel to `servers`
    std::shared_ptr<const Placement> placement;  // unless replicated
    std::shared_ptr<Roster> roster;  // with auto_eject: where keys are while servers are out
    // A replicated pool's replicas are its servers, then these.
    std::vector<size_t> replica_pools;
    bool several_homes = false;  // it ejects, or has or is a replica, a gutter or a warm pool
    std::shared_ptr<std::vector<PoolCounters>> counters;  // as a server's
  };

  Config config;
  std::vector<Server> servers;
  std::vector<Pool> pools;
};

// A pool's servers, and those of its replicas that are pools.
inline std::vector<size_t> AllServers(const Topology& topology, size_t index) {
  std::vector<size_t> servers = topology.pools[index].servers;
  for (const size_t other : topology.pools[index].replica_pools) {
    const std::vector<size_t>& more = topology.pools[other].servers;
    servers.insert(servers.end(), more.begin(), more.end());
  }
  return servers;
}

// How long a server that is in service gets to finish with an abandoned connection.
inline constexpr Duration kLongestDoubt = std::chrono::seconds(10);

struct ServerStatus {
  bool up = false;
  uint64_t outages = 0;
  Instant up_since;
  // The hashes of keys that a write on an abandoned connection may yet overwrite. Null if none.
  std::shared_ptr<const std::unordered_set<uint64_t>> in_doubt;
  size_t owed_keys = 0;
  ServerTraits traits;
  ServerUsage usage{};
  // For operators: why it is down, and what its routes must do without. Null if nothing.
  std::shared_ptr<const std::vector<std::string>> notes;

  bool operator==(const ServerStatus&) const = default;
};

struct Table {
  std::shared_ptr<const Topology> topology;
  std::vector<ServerStatus> servers;        // parallel to topology->servers
  std::vector<std::vector<double>> shares;  // of reads, by pool and replica

  bool operator==(const Table&) const = default;
};

}  // namespace carpool
