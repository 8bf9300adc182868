#include "proxy/config/settings.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <initializer_list>
#include <string>
#include <utility>

#include "protocol/request.h"

namespace carpool {
namespace {

constexpr size_t kMaxPoolServers = 4096;

using Text = std::string_view;
using std::chrono::hours;
using std::chrono::milliseconds;

template <typename Value>
ValueError ReadChoice(Text text, std::initializer_list<std::pair<Text, Value>> choices,
                      Value& value) {
  std::string names;
  for (const auto& [name, meaning] : choices) {
    names.append(names.empty() ? "" : ", ").append(name);
    if (name != Lower(text)) continue;
    value = meaning;
    return {};
  }
  return fmt::format("'{}' is not one of {}", text, names);
}

ValueError ReadPeriod(Text text, Duration& value) {
  return ReadDuration(text, milliseconds(1), kLongestPeriod, value);
}

ValueError ReadText(Text text, std::string& value) {
  value = text;
  return text.empty() ? ValueError("it is empty") : ValueError();
}

ValueError ReadDnsServer(Text text, Config& config) {
  Address address;
  ValueError bad = ReadTcpAddress(text, 53, address);
  if (!bad) config.dns_server = address.ToString();
  return bad;
}

constexpr auto kProxySettings = std::to_array<Setting<Config>>({
    {"threads", [](Text text, Config& it) { return ReadCount(text, 1, 1024, it.threads); }},
    {"pin", [](Text text, Config& it) { return ReadBool(text, it.pin); }},
    {"linger",
     [](Text text, Config& it) { return ReadDuration(text, {}, milliseconds(100), it.linger); }},
    {"max_connections",
     [](Text text, Config& it) { return ReadCount(text, 1, 1 << 30, it.max_connections); }},
    {"state_dir", [](Text text, Config& it) { return ReadFileName(text, it.state_dir); }},
    {"dns_server", ReadDnsServer},
    {"engine",
     [](Text text, Config& it) {
       return ReadChoice(text,
                         {{"auto", EngineKind::kAuto},
                          {"io_uring", EngineKind::kUring},
                          {"epoll", EngineKind::kEpoll}},
                         it.engine);
     }},
    {"admin",
     [](Text text, Config& it) {
       return ReadTcpAddress(text, kCarpoolPort + 1, it.admin.emplace());
     }},
    {"twemproxy_stats",
     [](Text text, Config& it) {
       return ReadTcpAddress(text, 22222, it.twemproxy_stats.emplace());
     }},
    {"zone", [](Text text, Config& it) { return ReadText(text, it.zone); }},
    {"tls_cert", [](Text text, Config& it) { return ReadFileName(text, it.security.cert); }},
    {"tls_key", [](Text text, Config& it) { return ReadFileName(text, it.security.key); }},
    {"tls_client_ca", [](Text text, Config& it) { return ReadFileName(text, it.security.ca); }},
    {"auth_file", [](Text text, Config& it) { return ReadFileName(text, it.security.auth_file); }},
    {"dns_refresh", [](Text text, Config& it) { return ReadPeriod(text, it.dns_refresh); }},
    {"stats_poll", [](Text text, Config& it) { return ReadPeriod(text, it.stats_poll); }},
    {"watch", [](Text text, Config& it) { return ReadBool(text, it.watch); }},
    {"allow_flush", [](Text text, Config& it) { return ReadBool(text, it.allow_flush); }},
    {"errors_as_misses", [](Text text, Config& it) { return ReadBool(text, it.errors_as_misses); }},
    {"max_value_bytes",
     [](Text text, Config& it) { return ReadBytes(text, 1024, 1 << 30, it.max_value_bytes); }},
    {"max_buffer_bytes",
     [](Text text,
        Config& it) { return ReadBytes(text, 1 << 20, size_t{1} << 40, it.max_buffer_bytes); }},
    {"max_owed_keys",
     [](Text text, Config& it) { return ReadCount(text, 0, 100'000'000, it.max_owed_keys); }},
    {"client_stall_timeout",
     [](Text text, Config& it) { return ReadPeriod(text, it.client_stall_timeout); }},
    {"drain_timeout",
     [](Text text, Config& it) { return ReadDuration(text, {}, hours(1), it.drain_timeout); }},
});

constexpr auto kPoolSettings = std::to_array<Setting<PoolConfig>>({
    {"timeout", [](Text text, PoolConfig& it) { return ReadPeriod(text, it.upstream.timeout); }},
    {"deadline", [](Text text, PoolConfig& it) { return ReadPeriod(text, it.upstream.deadline); }},
    {"connections",
     [](Text text, PoolConfig& it) {
       return ReadCount(text, 1, kMaxConnections, it.upstream.connections);
     }},
    {"window",
     [](Text text, PoolConfig& it) { return ReadCount(text, 0, 65536, it.upstream.window); }},
    {"udp", [](Text text, PoolConfig& it) { return ReadBool(text, it.upstream.udp); }},
    {"udp_timeout",
     [](Text text, PoolConfig& it) { return ReadPeriod(text, it.upstream.udp_timeout); }},
    {"server_tls",
     [](Text text, PoolConfig& it) { return ReadBool(text, it.upstream.security.tls); }},
    {"server_tls_ca",
     [](Text text, PoolConfig& it) { return ReadFileName(text, it.upstream.security.ca); }},
    {"server_tls_name",
     [](Text text, PoolConfig& it) { return ReadText(text, it.upstream.security.name); }},
    {"server_tls_verify",
     [](Text text, PoolConfig& it) { return ReadBool(text, it.upstream.security.verify); }},
    {"server_tls_cert",
     [](Text text, PoolConfig& it) { return ReadFileName(text, it.upstream.security.cert); }},
    {"server_tls_key",
     [](Text text, PoolConfig& it) { return ReadFileName(text, it.upstream.security.key); }},
    {"server_auth_file",
     [](Text text, PoolConfig& it) { return ReadFileName(text, it.upstream.security.auth_file); }},
{"copy_rate", [](Text text, PoolConfig& it) { return ReadCount(text, 1, 1'000'000, it.copy_rate); }},
{"migrate", [](Text text, PoolConfig& it) { return ReadBool(text, it.migrate.emplace()); }},
{"migration_delay", [](Text text, PoolConfig& it) { return ReadPeriod(text, it.migration_delay); }},
    {"debt_overflow",
     [](Text text, PoolConfig& it) {
       return ReadChoice(
           text, {{"flush", DebtOverflow::kFlush}, {"accept_stale", DebtOverflow::kAcceptStale}},
           it.debt_overflow);
     }},
});

constexpr auto kReplicaSettings = std::to_array<Setting<PoolConfig>>({
    {"writes",
     [](Text text, PoolConfig& it) {
       return ReadChoice(text,
                         {{"all", WritePolicy::kAll}, {"cache_aside", WritePolicy::kCacheAside}},
                         it.writes);
     }},
    {"min_percent",
     [](Text text, PoolConfig& it) { return ReadNumber(text, 0, 100, it.min_percent); }},
    {"score",
     [](Text text, PoolConfig& it) {
       return ReadChoice<Score>(text,
                                {{"linear", PowerScore(1)},
                                 {"sqrt", PowerScore(0.5)},
                                 {"log", LogScore()},
                                 {"equal", PowerScore(0)}},
                                it.score);
     }},
    {"refill", [](Text text, PoolConfig& it) { return ReadBool(text, it.refill); }},
    {"hedge_percent",
     [](Text text, PoolConfig& it) { return ReadNumber(text, 0, 100, it.hedge_percent); }},
    {"memory_poll", [](Text text, PoolConfig& it) { return ReadPeriod(text, it.memory_poll); }},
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
    {"leases", ReadLeaseMode},
    {"lease_scope",
     [](Text text, RouteConfig& it) {
       return ReadChoice(text, {{"connection", false}, {"key", true}}, it.leases.by_key);
     }},
    {"lease_ttl",
     [](Text text, RouteConfig& it) { return ReadTtl(text, 1, it.leases.ttl_seconds); }},
    {"lease_wait",
     [](Text text, RouteConfig& it) { return ReadDuration(text, {}, hours(1), it.leases.wait); }},
    {"lease_interval",
     [](Text text, RouteConfig& it) { return ReadTtl(text, 0, it.leases.interval_seconds); }},
});

}  // namespace

ValueError CheckUdp(const PoolConfig& pool) {
  const auto local = std::ranges::find(pool.servers, 0, &ServerConfig::port);
  if (!pool.upstream.udp || local == pool.servers.end()) return {};
  return fmt::format("{} is a Unix socket, which has no UDP", local->host);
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
