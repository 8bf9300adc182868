#include "proxy/formats/review.h"

#include <fmt/core.h>

#include <algorithm>
#include <set>

namespace carpool {
namespace {

// Listeners share their routes, and pools their servers, so the same one may be found again.
using Warnings = std::set<std::string>;

bool Reaches(const ServerConfig& server, const Address& listener) {
  const std::string address = listener.ToString();
  const bool local =
      server.host == "localhost" || server.host.starts_with("127.") || server.host == "::1";
  const auto is_on = [&](std::string_view host) {
    return address == fmt::format("{}:{}", host, server.port);
  };
  return address == server.id() || (server.host == "localhost" && is_on("127.0.0.1")) ||
         (local && (is_on("0.0.0.0") || is_on("[::]")));
}

void ReviewServer(const ServerConfig& server, const Config& config, Warnings& warnings) {
  if (server.name_is_doubtful) {
    warnings.insert(fmt::format(
        "'{0}' is read as the name of the one server {1}. Put commas between servers, and a colon "
        "before a port; for a name, write '{1}:1 {0}'",
        server.name, server.id()));
  }
  if (std::ranges::any_of(config.listeners,
                          [&](const ListenerConfig& it) { return Reaches(server, it.address); })) {
    warnings.insert(fmt::format(
        "server {} is where carpool itself listens, so requests would go round in a loop",
        server.id()));
  }
}

// A server may well be both cold and warm, as when a pool grows, but it is no gutter for itself.
void ReviewPool(const PoolConfig& pool, const Config& config, Warnings& warnings) {
  std::set<std::string> own;
  for (const ServerConfig& server : pool.servers) {
    ReviewServer(server, config, warnings);
    own.insert(server.id());
  }
  if (pool.gutter.empty()) return;
  for (const ServerConfig& server : config.pools[config.PoolIndex(pool.gutter)].servers) {
    if (!own.contains(server.id())) continue;
    warnings.insert(
        fmt::format("server {} is both in pool '{}' and in its gutter", server.id(), pool.name));
  }
}

// A misspelt zone would send every read across zones. Where no replica has one, it is just unused.
void ReviewZone(const Config& config, Warnings& warnings) {
  std::set<std::string> zones;
  for (const PoolConfig& pool : config.pools) {
    zones.insert(pool.zone);
    for (const ServerConfig& server : pool.servers) zones.insert(server.zone);
  }
  zones.erase("");
  if (!config.zone.empty() && !zones.empty() && !zones.contains(config.zone))
    warnings.insert(fmt::format("no replica is in this proxy's zone, '{}'", config.zone));
}

void ReviewRoute(const RouteConfig& route, Warnings& warnings) {
  const std::string& prefix = route.prefix;
  const auto has = [&](std::string_view text) { return prefix.find(text) != std::string::npos; };
  if (has("*") || prefix.starts_with('^')) {
    warnings.insert(
        fmt::format("{} is no pattern: it matches only keys that begin with those very characters",
                    route.Label()));
  } else if (has(" ") || has("\xc2\xa0") || has("“") || has("‘")) {
    warnings.insert(fmt::format("{} has a space or a curly quote, which keys are unlikely to have",
                                route.Label()));
  }
}

}  // namespace

std::vector<std::string> UnusedPools(const Config& config) {
  std::set<std::string> used;
  for (const ListenerConfig& listener : config.listeners) {
    for (const RouteConfig& route : listener.routes) {
      used.insert({route.pool, route.markers});
      used.insert(route.broadcast.begin(), route.broadcast.end());
    }
  }
  for (const PoolConfig& pool : config.pools) {
    used.insert({pool.gutter, pool.warm_from});
    used.insert(pool.replica_pools.begin(), pool.replica_pools.end());
    used.insert(pool.children.begin(), pool.children.end());
  }
  std::vector<std::string> unused;
  for (const PoolConfig& pool : config.pools) {
    if (!used.contains(pool.name)) unused.push_back(pool.name);
  }
  return unused;
}

std::vector<std::string> Review(const Config& config) {
  Warnings warnings;
  for (const PoolConfig& pool : config.pools) ReviewPool(pool, config, warnings);
  for (const ListenerConfig& listener : config.listeners) {
    if (config.admin == listener.address && !listener.address.ToString().ends_with(":0"))
      warnings.insert("'admin' and 'listen' are the same address");
    for (const RouteConfig& route : listener.routes) ReviewRoute(route, warnings);
  }
  ReviewZone(config, warnings);
  for (const std::string& name : UnusedPools(config)) {
    warnings.insert(fmt::format("no route leads to pool '{}'", name));
  }
  return {warnings.begin(), warnings.end()};
}

}  // namespace carpool
