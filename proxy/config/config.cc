#include "proxy/config/config.h"

#include <fmt/format.h>

#include <algorithm>

namespace carpool {
namespace {

std::string DescribeRoute(const RouteConfig& route) {
  std::string text = "  " + route.Label() + " -> " + route.pool;
  if (route.leases.mode == LeaseMode::kOn) text += ", leases";
  if (route.leases.mode == LeaseMode::kPassive) text += ", passive leases";
  for (const std::string& target : route.broadcast) text += ", broadcast to " + target;
  if (!route.markers.empty()) text += ", markers in " + route.markers;
  return text + "\n";
}

std::string DescribePool(const PoolConfig& pool) {
  std::string text = "pool " + pool.name + ", " + pool.route_type;
  if (pool.route == nullptr) text += pool.replicated ? "replicated" : "sharded";
  if (pool.scheme.distribution == Distribution::kCh3) {
    text += " by ch3";
  } else if (pool.scheme.distribution != Distribution::kRendezvous) {
    text += fmt::format(" by {} of {}", Name(pool.scheme.distribution), Name(pool.scheme.hash));
  }
  if (!pool.scheme.hash_tag.empty()) text += ", hash tag " + pool.scheme.hash_tag;
  if (pool.auto_eject) text += ", ejects dead servers";
  if (!pool.gutter.empty()) text += ", gutter " + pool.gutter;
  if (!pool.warm_from.empty()) text += ", warmed from " + pool.warm_from;
  text += pool.upstream.udp ? ", gets by UDP\n" : "\n";
  for (const ServerConfig& server : pool.servers) {
    text += (server.all_addresses ? "  every address of " : "  ") + server.id();
    if (server.weight != 1) text += ", weight " + std::to_string(server.weight);
    if (!server.zone.empty()) text += ", in zone " + server.zone;
    if (server.draining) text += ", draining";
    text += server.name.empty() ? "\n" : ", named " + server.name + "\n";
  }
  for (const auto& names : {pool.replica_pools, pool.children}) {
    for (const std::string& name : names) text += "  pool " + name + "\n";
  }
  return text;
}

}  // namespace

std::string PlacedAs(const ServerConfig& server, Distribution distribution) {
  if (!server.name.empty()) return server.name;
  if (distribution != Distribution::kKetama && distribution != Distribution::kModula)
    return server.address();
  if (server.port == kMemcachedPort) return server.host;
  return server.host + ":" + (server.port == 0 ? "" : std::to_string(server.port));
}

std::string RouteConfig::Label() const {
  return prefix.empty() ? "no prefix" : fmt::format("prefix {:?}", prefix);
}

size_t Config::PoolIndex(const std::string& name) const {
  return std::ranges::find(pools, name, &PoolConfig::name) - pools.begin();
}

bool Config::uses_markers() const {
  return std::ranges::any_of(listeners, [](const ListenerConfig& listener) {
    return std::ranges::any_of(listener.routes,
                               [](const RouteConfig& route) { return !route.markers.empty(); });
  });
}

bool Config::listeners_are_alike() const {
  return std::ranges::all_of(listeners, [this](const ListenerConfig& listener) {
    return listener.routes == listeners.front().routes;
  });
}

std::string Describe(const Config& config) {
  std::string text;
  for (const ListenerConfig& listener : config.listeners) {
    text += "listen " + listener.address.ToString();
    text += listener.mode == 0 ? "\n" : fmt::format(", mode {:04o}\n", listener.mode);
    for (const RouteConfig& route : listener.routes) text += DescribeRoute(route);
  }
  for (const PoolConfig& pool : config.pools) text += DescribePool(pool);
  return text;
}

std::string Migration::Mark(std::string_view step) const {
  return fmt::format("carpool:pool:{}:{:x}:{:x}", step, old_id, new_id);
}

}  // namespace carpool
