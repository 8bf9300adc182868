#include "proxy/config/config.h"

#include <algorithm>

namespace carpool {

std::string ServerConfig::id() const {
  if (port == 0) return host;
  const bool ipv6 = host.find(':') != std::string::npos;
  return (ipv6 ? "[" + host + "]" : host) + ":" + std::to_string(port);
}

size_t Config::PoolIndex(const std::string& name) const {
  return std::ranges::find(pools, name, &PoolConfig::name) - pools.begin();
}

std::string Describe(const Config& config) {
  std::string text;
  for (const ListenerConfig& listener : config.listeners) {
    text += "listen " + listener.address.ToString() + "\n";
    for (const RouteConfig& route : listener.routes) {
      text += "  " + route.prefix + "* -> " + route.pool + "\n";
    }
  }
  for (const PoolConfig& pool : config.pools) {
    text += "pool " + pool.name + (pool.replicated ? ", replicated" : ", sharded");
    text += pool.gutter.empty() ? "\n" : ", gutter " + pool.gutter + "\n";
    for (const ServerConfig& server : pool.servers) {
      text += (server.all_addresses ? "  every address of " : "  ") + server.id();
      if (server.weight != 1) text += ", weight " + std::to_string(server.weight);
      text += server.name.empty() ? "\n" : ", named " + server.name + "\n";
    }
    for (const std::string& replica : pool.replica_pools) text += "  pool " + replica + "\n";
  }
  return text;
}

}  // namespace carpool
