// Everything that flags and the configuration file can say, with the defaults.
#pragma once

#include <algorithm>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "balancer/placement.h"
#include "balancer/shares.h"
#include "proxy/config/flow_limits.h"
#include "proxy/runtime/address.h"
#include "proxy/runtime/engine.h"
#include "proxy/runtime/values.h"

namespace carpool {

struct McrouterOptions;
struct RouteSpec;
struct Secrets;

// Its name, or else its address as the programs that use this distribution spell it.
std::string PlacedAs(const ServerConfig& server, Distribution distribution);

// How the connections of one side are protected: the clients', or those to one pool's servers.
struct SecurityConfig {
  bool tls = false;  // towards clients, a certificate implies it
  std::string cert;
  std::string key;
  std::string ca;  // that signs the peer's certificate
  bool verify = true;
  std::string name;       // that the servers' certificates bear, if not their hosts'
  std::string auth_file;  // lines of USER:PASSWORD

  // What those files held. It stays the same object for as long as they do not change.
  std::shared_ptr<const Secrets> secrets;

  auto operator<=>(const SecurityConfig&) const = default;
};

// How a reactor talks to the servers of one pool.
struct UpstreamConfig {
  Duration timeout = std::chrono::milliseconds(500);  // of silence
  Duration deadline = std::chrono::seconds(10);       // however steadily bytes flow
  int connections = 1;
  int window = 0;  // fixed keys in flight; 0 adapts

  bool udp = false;  // for gets
  Duration udp_timeout = std::chrono::milliseconds(50);
  SecurityConfig security;

  auto operator<=>(const UpstreamConfig&) const = default;
};

enum class FileState : uint8_t { kInForce, kChanging, kRefused };
enum class WritePolicy : uint8_t { kAll, kCacheAside };

// What becomes of a server that is owed more deletes than are kept.
enum class DebtOverflow : uint8_t { kByRole, kFlush, kAcceptStale };

// A change of a pool's servers that is under way. The control thread adds it to its own copy of the
// configuration. docs/guides/resizing.md has the phases.
struct Migration {
  enum class Phase : uint8_t {
    kAnnounced,   // the new homes only hear of deletes
    kCopying,     // both have the keys, and the old ones decide
    kHandedOver,  // the old homes only hear of deletes
    kSweeping,    // they hear of nothing
  };

  // What it does to one of a key's servers.
  enum class Change : uint8_t { kStays, kJoins, kLeaves };

  static bool OnlyDeletes(Change change, Phase phase) {
    return change == Change::kJoins ? phase == Phase::kAnnounced
                                    : change == Change::kLeaves && phase >= Phase::kHandedOver;
  }
  // Whether this is the first phase in which the server is, or no longer is, a replica.
  static bool SwitchesIn(Change change, Phase phase) {
    return change == Change::kJoins ? phase == Phase::kCopying
                                    : change == Change::kLeaves && phase == Phase::kHandedOver;
  }

  // The key of an item by which proxies coordinate this step.
  std::string Mark(std::string_view step) const;

  Phase phase = Phase::kAnnounced;
  uint64_t old_id = 0;  // of the two lists, and the same in all proxies
  uint64_t new_id = 0;
  std::vector<ServerConfig> old_servers;
  PlacementScheme old_scheme;
  std::set<std::string> dead;  // old servers whose keys are handed over at once
};

inline constexpr size_t kMaxPoolServers = 4096;

struct PoolConfig {  // NOLINT(clang-analyzer-optin.performance.Padding): grouped for the reader
  std::string name;
  UpstreamConfig upstream;
  DebtOverflow debt_overflow = DebtOverflow::kByRole;

  // The shards, or the replicas that are single servers.
  std::vector<ServerConfig> servers;
  std::string gutter;
  int32_t gutter_ttl_seconds = 10;
  PlacementScheme scheme;
  bool auto_eject = false;         // keys are placed among the servers that are up
  Duration eject_for{};            // at least
  int32_t eject_ttl_seconds = 60;  // of a value that is stored away from its home

  bool replicated = false;
  std::vector<std::string> replica_pools;
  WritePolicy writes = WritePolicy::kAll;
  double min_percent = 1;
  Score score = PowerScore(1);
  std::string score_name = "linear";  // or else the exponent
  Duration memory_poll = std::chrono::seconds(1);

  bool refill = true;
  double hedge_percent = 5;

  std::string zone;           // as a replica
  int64_t copy_rate = 2'000;  // keys a second, for a refill or a migration
  std::optional<bool> migrate;
  Duration migration_delay = std::chrono::seconds(30);
  std::optional<Migration> migration;
  // While other proxies carry out one that this process cannot join: whether a key is part of it.
  std::function<bool(std::string_view key, uint64_t key_hash)> moves_elsewhere;

  std::string warm_from;

  // In place of servers or replicas: a route that is written out, and the pools that it names.
  std::shared_ptr<const RouteSpec> route;
  std::string route_type;
  std::string route_json;  // as it was written
  std::vector<std::string> children;
  bool has_warm_up = false;  // among those routes

  bool warms() const { return has_warm_up || !warm_from.empty(); }
  // By default only where no other program is likely to share the servers.
  bool migrates() const {
    return route == nullptr && !auto_eject &&
           migrate.value_or(scheme.distribution == Distribution::kRendezvous);
  }
  bool sharded() const { return !replicated && route == nullptr; }
};

// A passive route only hides the placeholders of others.
enum class LeaseMode : uint8_t { kOff, kPassive, kOn };

struct LeaseConfig {
  LeaseMode mode = LeaseMode::kOff;
  bool by_key = false;  // whichever connection a fill comes on
  int32_t ttl_seconds = 10;
  Duration wait = std::chrono::milliseconds(500);
  int32_t interval_seconds = 0;  // between grants of one key, whatever deletes it

  bool operator==(const LeaseConfig&) const = default;
};

// Before a key, it names that key's remote marker.
inline constexpr std::string_view kMarkerPrefix = "marker:";

struct RouteConfig {
  std::string prefix;
  std::string pool;
  LeaseConfig leases;
  std::vector<std::string> broadcast;  // the pools that hear of its deletes
  std::string markers;                 // the pool that holds its remote markers
  int32_t marker_ttl_seconds = 60;
  bool mark_deletes = false;

  // Its prefix, as a file would have it.
  std::string Label() const;
  bool operator==(const RouteConfig&) const = default;
};

struct ListenerConfig {
  Address address;
  std::vector<RouteConfig> routes;
  uint32_t mode = 0;  // a Unix socket's permissions; 0 leaves them to the umask
};

enum class EngineKind : uint8_t { kAuto, kUring, kEpoll };

struct Config {
  // These take effect at start only.
  int threads = 0;  // 0 is one per usable core
  bool pin = false;
  Duration linger = std::chrono::microseconds(200);
  Duration busy_poll = std::chrono::microseconds(50);
  size_t max_connections = 0;  // 0 is what the descriptor limit allows
  std::string state_dir;
  std::string dns_server;
  EngineKind engine = EngineKind::kAuto;
  std::optional<Address> admin;
  std::optional<Address> twemproxy_stats;
  bool is_tool = false;  // which leaves it to the proxies to copy keys

  std::vector<ListenerConfig> listeners;
  std::vector<PoolConfig> pools;
  SecurityConfig security;
  std::string zone;
  bool allow_flush = true;
  bool errors_as_misses = false;
  size_t max_value_bytes = size_t{64} << 20;
  size_t max_buffer_bytes = 0;  // 0 leaves it to buffer_cap()
  size_t max_owed_keys = 100'000;
  Duration client_stall_timeout = std::chrono::seconds(10);
  Duration drain_timeout = std::chrono::seconds(5);
  Duration dns_refresh = std::chrono::seconds(5);
  Duration stats_poll = std::chrono::seconds(2);
  bool watch = true;  // its files, for changes
  bool top = true;
  bool top_hides_keys = false;  // but for their prefixes
  FlowLimits flow;
  std::shared_ptr<const McrouterOptions> mcrouter;  // if it stands in for mcrouter

  // What the file asks for and does not get, for the log.
  std::vector<std::string> warnings;

  // The index of the pool with this name, or the number of pools if there is none.
  size_t PoolIndex(const std::string& name) const;
  size_t buffer_cap() const {
    return max_buffer_bytes != 0 ? max_buffer_bytes
                                 : std::max(size_t{256} << 20, 4 * max_value_bytes);
  }
  // Servers answer further apart than clients ask.
  Duration longest_hold() const { return 5 * linger; }
  bool samples_requests() const { return top && admin; }
  bool uses_markers() const;
  // Whether they all have the same routes.
  bool listeners_are_alike() const;
};

// The listeners, routes and pools, a line each.
std::string Describe(const Config& config);

}  // namespace carpool
