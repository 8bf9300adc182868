// What the control thread publishes and the reactors read. Only its counters ever change.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <unordered_set>
#include <vector>

#include "balancer/ejection_state.h"
#include "balancer/placement.h"
#include "proxy/config/config.h"
#include "proxy/core/counters.h"
#include "proxy/core/server_traits.h"
#include "proxy/runtime/address.h"
#include "proxy/runtime/engine.h"

namespace carpool {

struct RouteGraph;

// What the routes ask of a pool or a server: a set of these.
using Roles = unsigned;
namespace role {
enum : uint8_t {
  kSeveralHomes = 1 << 0,  // its keys may also be elsewhere
  kHiddenErrors = 1 << 1,  // clients hear of success for the writes that it misses
  kReplica = 1 << 2,
  kLeases = 1 << 3,
  kCold = 1 << 4,
  kWarm = 1 << 5,
  kBroadcasts = 1 << 6,  // it only hears of deletes, and may be another proxy
  kMarkers = 1 << 7,
};
}  // namespace role

// The configuration with its names resolved. It changes on a reload or when a name moves.
struct Topology {
  struct Server {
    bool Has(Roles wanted) const { return (roles & wanted) != 0; }

    std::string id;
    std::string configured_as;       // the id of the name that it came from
    std::vector<Address> addresses;  // tried in order; none if the name has not resolved
    Duration timeout{};              // for probes
    Duration poll{};                 // of its statistics
    DebtOverflow debt_overflow = DebtOverflow::kByRole;
    // Mixed into its cas values where a key has several homes, since servers hand out equal ones.
    uint64_t cas_tag = 0;
    Roles roles = 0;
    bool draining = false;
    bool in_use = false;  // by some pool, now or before its migration
    bool uses_udp = false;
    // By reactor. They pass from one topology to the next.
    std::shared_ptr<std::vector<ServerCounters>> counters;
    SecurityConfig security;  // for the control thread's connections
    std::string host;
    std::string zone;
  };

  // Parallel to config.pools.
  struct Pool {
    std::vector<size_t> servers;             // a shard that has several names is here once for each
    std::vector<Placement::Member> members;  // parallel to `servers`
    std::shared_ptr<const Placement> placement;  // if it is sharded
    std::shared_ptr<EjectionState>
        ejections;  // with auto_eject: where keys are while servers are out
    // A replicated pool's replicas are its servers, then these.
    std::vector<size_t> replica_pools;
    // During a migration. A replicated pool has its old servers among `servers` too.
    std::vector<size_t> old_servers;
    std::shared_ptr<const Placement> old_placement;
    std::vector<Migration::Change> changes;  // these two are parallel to its `servers`
    std::vector<bool> deletes_only;
    std::vector<size_t> draining;     // the servers that are listed, and are to have no keys
    bool routed = false;              // clients' requests reach it, and not only broadcasts
    std::vector<size_t> all_servers;  // with those of its replicas or children
    Roles roles = 0;
    std::shared_ptr<std::vector<PoolCounters>> counters;  // as a server's
  };

  const Pool& PoolNamed(const std::string& name) const { return pools[config.PoolIndex(name)]; }

  uint64_t generation = 0;
  Config config;
  std::shared_ptr<const RouteGraph> graph;
  std::vector<Server> servers;
  std::vector<Pool> pools;
};

// How long a server that is in service gets to finish with an abandoned connection.
inline constexpr Duration kLongestDoubt = std::chrono::seconds(10);

// A replica is slow if it takes this much longer than twice what another does.
inline constexpr Duration kSlowMargin = std::chrono::milliseconds(10);

struct ServerStatus {
  struct LastOutage {
    int64_t began_unix;
    std::string reason;
  };

  bool up = false;
  uint64_t outages = 0;
  Instant up_since;
  // The hashes of keys that a write on an abandoned connection may yet overwrite. Null if none.
  std::shared_ptr<const std::unordered_set<uint64_t>> in_doubt;
  size_t owed_keys = 0;
  bool refilling = false;  // it may lack keys that other replicas have
  ServerTraits traits;
  ServerUsage usage{};
  // For operators: why it is down, and what its routes must do without. Null if nothing.
  std::shared_ptr<const std::vector<std::string>> notes;
  std::shared_ptr<const LastOutage> last_outage;  // it stays when the server is up again

  bool operator==(const ServerStatus&) const = default;
};

struct PoolStatus {
  std::string activity;  // why a restart or another change is not safe yet; empty if it is
  uint64_t keys_left = 0;
  uint64_t keys_done = 0;  // by refills and migrations, since the start
  bool left_out = false;   // other proxies use a server that this one has not been told of

  bool operator==(const PoolStatus&) const = default;
};

struct RoutingTable {
  std::shared_ptr<const Topology> topology;
  std::vector<ServerStatus> servers;        // parallel to topology->servers
  std::vector<std::vector<double>> shares;  // of reads, by pool and replica
  std::vector<PoolStatus> pools;

  bool operator==(const RoutingTable&) const = default;
};

}  // namespace carpool
