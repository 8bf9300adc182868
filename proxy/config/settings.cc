#include "proxy/config/settings.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <set>
#include <string>
#include <utility>

#include "protocol/request.h"
#include "proxy/config/setting_kinds.h"

namespace carpool {
namespace {

using Text = std::string_view;
template <auto member>
using ServerSecurity = Member<&PoolConfig::upstream, &UpstreamConfig::security, member>;

constexpr auto kEngineNames = std::to_array<Text>({"auto", "io_uring", "epoll"});
constexpr auto kTopKeysNames = std::to_array<Text>({"whole", "prefix"});
constexpr auto kOverflowNames = std::to_array<Text>({"", "flush", "accept_stale"});
constexpr auto kWritesNames = std::to_array<Text>({"all", "cache_aside"});
constexpr auto kScoreNames = std::to_array<Text>({"linear", "sqrt", "log", "equal"});
constexpr auto kScopeNames = std::to_array<Text>({"connection", "key"});
constexpr auto kLeaseModeNames = std::to_array<Text>({"false", "passive", "true"});
constexpr int64_t kHourMs = 3'600'000;

constexpr auto kProxySettings = std::to_array<Setting<Config>>({
    Member<&Config::threads>::Count<1, 1024>("threads"),
    Member<&Config::pin>::Bool("pin"),
    Member<&Config::linger>::Time<0, 100>("linger"),
    Member<&Config::busy_poll>::Time<0, 100>("busy_poll"),
    Member<&Config::max_connections>::Count<1, (1 << 30)>("max_connections"),
    Member<&Config::state_dir>::File("state_dir"),
    {"dns_server", [](Text text, Config& it) { return ReadDnsServer(text, it.dns_server); },
     Member<&Config::dns_server>::Show},
    Member<&Config::engine>::Choice<kEngineNames>("engine"),
    Member<&Config::admin>::TcpAddress<kCarpoolPort + 1>("admin"),
    Member<&Config::twemproxy_stats>::TcpAddress<22222>("twemproxy_stats"),
    Member<&Config::top>::Bool("top"),
    Member<&Config::top_hides_keys>::Choice<kTopKeysNames>("top_keys"),
    Member<&Config::zone>::Word("zone"),
    Member<&Config::security, &SecurityConfig::cert>::File("tls_cert"),
    Member<&Config::security, &SecurityConfig::key>::File("tls_key"),
    Member<&Config::security, &SecurityConfig::ca>::File("tls_client_ca"),
    Member<&Config::security, &SecurityConfig::auth_file>::File("auth_file"),
    Member<&Config::dns_refresh>::Period("dns_refresh"),
    Member<&Config::stats_poll>::Period("stats_poll"),
    Member<&Config::watch>::Bool("watch"),
    Member<&Config::allow_flush>::Bool("allow_flush"),
    Member<&Config::errors_as_misses>::Bool("errors_as_misses"),
    {"max_value_bytes",
     [](Text text, Config& it) { return ReadBytes(text, 1024, 1 << 30, it.max_value_bytes); },
     Member<&Config::max_value_bytes>::Show},
    {"max_buffer_bytes",
     [](Text text, Config& it) {
       return ReadBytes(text, 1 << 20, size_t{1} << 40, it.max_buffer_bytes);
     },
     [](const Config& it) { return std::to_string(it.buffer_cap()); }},
    Member<&Config::max_owed_keys>::Count<0, 100'000'000>("max_owed_keys"),
    Member<&Config::client_stall_timeout>::Period("client_stall_timeout"),
    Member<&Config::drain_timeout>::Time<0, kHourMs>("drain_timeout"),
});

constexpr auto kPoolSettings = std::to_array<Setting<PoolConfig>>({
    Member<&PoolConfig::upstream, &UpstreamConfig::timeout>::Period("timeout"),
    Member<&PoolConfig::upstream, &UpstreamConfig::deadline>::Period("deadline"),
    Member<&PoolConfig::upstream, &UpstreamConfig::connections>::Count<1, kMaxConnections>(
        "connections"),
    Member<&PoolConfig::upstream, &UpstreamConfig::window>::Count<0, 65536>("window"),
    Member<&PoolConfig::upstream, &UpstreamConfig::udp>::Bool("udp"),
    Member<&PoolConfig::upstream, &UpstreamConfig::udp_timeout>::Period("udp_timeout"),
    ServerSecurity<&SecurityConfig::tls>::Bool("server_tls"),
    ServerSecurity<&SecurityConfig::ca>::File("server_tls_ca"),
    ServerSecurity<&SecurityConfig::name>::Word("server_tls_name"),
    ServerSecurity<&SecurityConfig::verify>::Bool("server_tls_verify"),
    ServerSecurity<&SecurityConfig::cert>::File("server_tls_cert"),
    ServerSecurity<&SecurityConfig::key>::File("server_tls_key"),
    ServerSecurity<&SecurityConfig::auth_file>::File("server_auth_file"),
    Member<&PoolConfig::copy_rate>::Count<1, 1'000'000>("copy_rate"),
    {"migrate", [](Text text, PoolConfig& it) { return ReadBool(text, it.migrate.emplace()); },
     [](const PoolConfig& it) { return fmt::format("{}", it.migrates()); }},
    Member<&PoolConfig::migration_delay>::Period("migration_delay"),
    Member<&PoolConfig::debt_overflow>::Choice<kOverflowNames>("debt_overflow"),
});

constexpr auto kShardSettings = std::to_array<Setting<PoolConfig>>({
    Member<&PoolConfig::scheme, &PlacementScheme::distribution>::Choice<kDistributionNames>(
        "distribution"),
    Member<&PoolConfig::scheme, &PlacementScheme::hash>::Choice<kKeyHashNames>("hash"),
    {"hash_tag", [](Text text, PoolConfig& it) { return ReadHashTag(text, it.scheme.hash_tag); },
     [](const PoolConfig& it) { return it.scheme.hash_tag; }},
    Member<&PoolConfig::auto_eject>::Bool("auto_eject"),
    Member<&PoolConfig::eject_for>::Time<0>("eject_for"),
    Member<&PoolConfig::eject_ttl_seconds>::Ttl<1>("eject_ttl"),
});

ValueError ReadScore(Text text, PoolConfig& pool) {
  size_t place = 0;
  if (ValueError bad = ReadChoice(text, kScoreNames, place)) return bad;
  pool.score = std::array{PowerScore(1), PowerScore(0.5), LogScore(), PowerScore(0)}[place];
  pool.score_name = kScoreNames[place];
  return {};
}

constexpr auto kReplicaSettings = std::to_array<Setting<PoolConfig>>({
    Member<&PoolConfig::writes>::Choice<kWritesNames>("writes"),
    Member<&PoolConfig::min_percent>::Percent("min_percent"),
    {"score", ReadScore, Member<&PoolConfig::score_name>::Show},
    Member<&PoolConfig::refill>::Bool("refill"),
    Member<&PoolConfig::hedge_percent>::Percent("hedge_percent"),
    Member<&PoolConfig::memory_poll>::Period("memory_poll"),
});

ValueError ReadLeaseMode(Text text, RouteConfig& route) {
  bool on = false;
  const bool passive = Lower(text) == "passive";
  if (!passive && ReadBool(text, on))
    return fmt::format("'{}' is not one of true, false, passive", text);
  route.leases.mode = on ? LeaseMode::kOn : LeaseMode::kOff;
  if (passive) route.leases.mode = LeaseMode::kPassive;
  return {};
}

constexpr auto kRouteSettings = std::to_array<Setting<RouteConfig>>({
    {"leases", ReadLeaseMode,
     [](const RouteConfig& it) {
       return std::string(kLeaseModeNames[static_cast<size_t>(it.leases.mode)]);
     }},
    Member<&RouteConfig::leases, &LeaseConfig::by_key>::Choice<kScopeNames>("lease_scope"),
    Member<&RouteConfig::leases, &LeaseConfig::ttl_seconds>::Ttl<1>("lease_ttl"),
    Member<&RouteConfig::leases, &LeaseConfig::wait>::Time<0, kHourMs>("lease_wait"),
    Member<&RouteConfig::leases, &LeaseConfig::interval_seconds>::Ttl<0>("lease_interval"),
});

}  // namespace

ValueError ReadChoice(Text text, std::span<const Text> names, size_t& value) {
  std::string list;
  for (value = 0; value < names.size(); ++value) {
    if (names[value].empty()) continue;
    if (names[value] == Lower(text)) return {};
    list.append(list.empty() ? "" : ", ").append(names[value]);
  }
  return fmt::format("'{}' is not one of {}", text, list);
}

std::string AsPoolName(std::string name) {
  for (char& letter : name) {
    if (!absl::ascii_isalnum(letter) && letter != '-' && letter != '.') letter = '_';
  }
  return name.empty() ? "_" : name;
}

ValueError CheckUdp(const PoolConfig& pool) {
  const auto local = std::ranges::find(pool.servers, 0, &ServerConfig::port);
  if (!pool.upstream.udp || local == pool.servers.end()) return {};
  return fmt::format("{} is a Unix socket, which has no UDP", local->host);
}

ValueError ReadHashTag(Text text, std::string& tag) {
  if (text.size() != 2) return fmt::format("'{}' is not two characters, such as \"{{}}\"", text);
  tag = text;
  return {};
}

ValueError CheckPlacement(const PoolConfig& pool) {
  const Distribution distribution = pool.scheme.distribution;
  const bool is_twemproxys =
      distribution == Distribution::kKetama || distribution == Distribution::kModula;
  // No default, since a wrong guess would move nearly every key.
  if (is_twemproxys && pool.scheme.hash == KeyHash::kXxh3) {
    return fmt::format(
        "{} needs a 'hash' other than xxh3: twemproxy's default is fnv1a_64, and libmemcached's "
        "weighted ketama has md5",
        Name(distribution));
  }
  if (!is_twemproxys && pool.scheme.hash != KeyHash::kXxh3) {
    return fmt::format("the hash {} needs the 'distribution' ketama or modula",
                       Name(pool.scheme.hash));
  }
  std::set<std::string> names;
  for (const ServerConfig& server : pool.servers) {
    if ((distribution == Distribution::kJump || distribution == Distribution::kCh3) &&
        server.weight != 1) {
      return fmt::format("{} has a weight, and {} takes none", server.id(), Name(distribution));
    }
    const std::string name = PlacedAs(server, distribution);
    if (!names.insert(name).second) return fmt::format("two servers are named '{}'", name);
  }
  return {};
}

ValueError ReadTtl(Text text, int32_t least, int32_t& seconds) {
  if (!ReadCount(text, least, kMaxRelativeTtl, seconds)) return {};
  constexpr std::chrono::seconds kSecond(1);
  Duration ttl{};
  if (ValueError bad = ReadDuration(text, least * kSecond, kMaxRelativeTtl * kSecond, ttl))
    return bad;
  if (ttl % kSecond != Duration()) return "memcached counts whole seconds";
  seconds = static_cast<int32_t>(ttl / kSecond);
  return {};
}

std::span<const Setting<RouteConfig>> RouteSettings() { return kRouteSettings; }
std::span<const Setting<Config>> ProxySettings() { return kProxySettings; }
std::span<const Setting<PoolConfig>> PoolSettings() { return kPoolSettings; }
std::span<const Setting<PoolConfig>> ShardSettings() { return kShardSettings; }
std::span<const Setting<PoolConfig>> ReplicaSettings() { return kReplicaSettings; }

ValueError AddServer(ServerConfig server, PoolConfig& pool) {
  if (server.all_addresses && (server.port == 0 || !server.name.empty())) {
    return fmt::format("dns+ makes several servers of {}, so it takes a host and no name",
                       server.id());
  }
  if (pool.replicated && server.weight != 1) {
    return fmt::format("{} has a weight, but a replica's weight follows its memory", server.id());
  }
  if (pool.servers.size() == kMaxPoolServers)
    return fmt::format("a pool takes at most {} servers", kMaxPoolServers);
  // A name that is another server's host and port is left to CheckPlacement().
  const auto placed_by = [](const ServerConfig& it) -> std::string_view {
    return it.name.empty() && it.port == 0 ? it.host : it.name;
  };
  for (const ServerConfig& other : pool.servers) {
    if (other.port == server.port && other.host == server.host &&
        (pool.replicated || other.name == server.name))
      return fmt::format("{} is listed twice", server.id());
    if (!placed_by(server).empty() && placed_by(other) == placed_by(server))
      return fmt::format("two servers are named '{}'", placed_by(server));
  }
  pool.servers.push_back(std::move(server));
  return {};
}

Address DefaultListenAddress() {
  return Address::FromIp("127.0.0.1", kCarpoolPort).value_or(Address());
}

ValueError AddListener(ListenerConfig listener, std::vector<ListenerConfig>& listeners) {
  if (std::ranges::count(listeners, listener.address, &ListenerConfig::address) > 0) {
    return fmt::format("{} is listed twice", listener.address.ToString());
  }
  listeners.push_back(std::move(listener));
  return {};
}

ValueError AddListeners(std::string_view list, const std::string& folder,
                        const std::vector<RouteConfig>& routes,
                        std::vector<ListenerConfig>& listeners) {
  for (const std::string& text : SplitList(list)) {
    Address address;
    if (ValueError bad = ReadAddress(text, folder, kCarpoolPort, address)) return bad;
    if (ValueError bad = AddListener({address, routes}, listeners)) return bad;
  }
  return {};
}

}  // namespace carpool
