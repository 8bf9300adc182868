#include "proxy/status/explanation.h"

#include <fmt/core.h>

#include <algorithm>
#include <numeric>

#include "balancer/hash.h"
#include "protocol/request.h"
#include "proxy/io/log.h"

namespace carpool {
namespace {

const RouteConfig* LongestMatch(const std::vector<RouteConfig>& routes, std::string_view key,
                                bool only_with_markers) {
  const RouteConfig* best = nullptr;
  for (const RouteConfig& route : routes) {
    if (!key.starts_with(route.prefix) || (only_with_markers && route.markers.empty())) continue;
    if (best == nullptr || route.prefix.size() > best->prefix.size()) best = &route;
  }
  return best;
}

class Explainer {
 public:
  Explainer(const Table& table, std::string_view key, bool live)
      : table_(table), topology_(*table.topology), key_(key), live_(live) {}

  std::string Explain() && {
    const Config& config = topology_.config;
    Say(0, fmt::format("key {}", key_));
    for (const ListenerConfig& listener : config.listeners) {
      if (!config.listeners_are_alike()) Say(0, "listener " + listener.address.ToString());
      ExplainRoutes(listener.routes);
      if (config.listeners_are_alike()) break;
    }
    return std::move(text_);
  }

 private:
  void Say(size_t depth, std::string_view line) {
    text_.append(2 * depth, ' ').append(AsText(line)).append("\n");
  }

  void ExplainRoutes(const std::vector<RouteConfig>& routes) {
    const RouteConfig* route = LongestMatch(routes, key_, false);
    const RouteConfig* marked = key_.starts_with(kMarkerPrefix)
                                    ? LongestMatch(routes, key_.substr(kMarkerPrefix.size()), true)
                                    : nullptr;
    if (marked != nullptr) {
      Say(0, fmt::format("route with {}: the key is one of its remote markers", marked->Label()));
      return ExplainPool(1, marked->markers, "pool");
    }
    if (route == nullptr) return Say(0, "no route: no prefix matches, and no route takes the rest");
    Say(0, fmt::format("route with {}: {}{}", route->Label(),
                       route->prefix.empty() ? "it takes the keys that no prefix matches"
                                             : "the longest prefix that matches",
                       route->leases.mode == LeaseMode::kOn ? "; with leases" : ""));
    ExplainPool(1, route->pool, "pool");
    for (const std::string& target : route->broadcast)
      ExplainPool(1, target, "deletes also go to pool");
  }

  void ExplainPool(size_t depth, const std::string& name, std::string_view role) {
    const size_t index = topology_.config.PoolIndex(name);
    const PoolConfig& config = topology_.config.pools[index];
    if (config.replicated) {
      Say(depth, fmt::format("{} {}: replicated; a get goes to any replica by share, and the first "
                             "that is up decides writes",
                             role, name));
      ExplainReplicas(depth + 1, index);
    } else {
      Say(depth,
          fmt::format("{} {}: sharded by {} over {} servers", role, name,
                      Name(config.scheme.distribution), topology_.pools[index].servers.size()));
      ExplainShard(depth + 1, topology_.pools[index]);
    }
    if (!config.gutter.empty()) ExplainPool(depth + 1, config.gutter, "while that is down, gutter");
    if (!config.warm_from.empty()) ExplainPool(depth + 1, config.warm_from, "on a miss, warm pool");
  }

  void ExplainShard(size_t depth, const Topology::Pool& pool) {
    const size_t home = pool.placement->Pick(key_, Hash(key_));
    Say(depth,
        fmt::format("{}: the key's hash falls to '{}', of weight {}", Server(pool.servers[home]),
                    pool.members[home].name, pool.members[home].weight));
    if (pool.roster == nullptr) return;
    uint64_t version = 0;
    const size_t now = pool.roster->Poll(version)->current->Pick(key_, Hash(key_));
    if (now != home)
      Say(depth, "but for now, because of an ejection, " + Server(pool.servers[now]));
  }

  void ExplainReplicas(size_t depth, size_t index) {
    const Topology::Pool& pool = topology_.pools[index];
    const auto name = [&](size_t replica) {
      return replica < pool.servers.size()
                 ? pool.members[replica].name
                 : topology_.config.pools[pool.replica_pools[replica - pool.servers.size()]].name;
    };
    std::vector<size_t> ranked(table_.shares[index].size());
    std::iota(ranked.begin(), ranked.end(), 0);
    std::ranges::sort(ranked, std::greater(),
                      [&](size_t replica) { return Claim(Hash(name(replica)), Hash(key_)); });
    for (const size_t replica : ranked) {
      const std::string share =
          live_ ? fmt::format("{:.1f}% of reads to ", 100 * table_.shares[index][replica]) : "";
      if (replica < pool.servers.size()) {
        Say(depth, share + Server(pool.servers[replica]));
      } else {
        ExplainPool(depth, name(replica), share + "pool");
      }
    }
  }

  std::string Server(size_t index) const {
    const char* health = table_.servers[index].up ? " (up)" : " (down)";
    return "server " + topology_.servers[index].id + (live_ ? health : "");
  }

  const Table& table_;
  const Topology& topology_;
  std::string_view key_;
  bool live_;
  std::string text_;
};

}  // namespace

std::string ExplainRoute(const Table& table, std::string_view key, bool live) {
  return Explainer(table, key, live).Explain();
}

std::string_view FaultOfKey(std::string_view key) {
  if (key.empty()) return "the key is empty";
  return key.size() > kMaxKeyBytes ? "the key is longer than 250 bytes" : "";
}

}  // namespace carpool
