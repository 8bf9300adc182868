#include "proxy/admin/explanation.h"

#include "proxy/routing/route_walk.h"
#include "proxy/runtime/log.h"

namespace carpool {

std::string ExplainRoute(const RoutingTable& table, std::string_view key, bool live) {
  const Topology& topology = *table.topology;
  const bool alike = topology.config.listeners_are_alike();
  std::string text = fmt::format("key {}\n", AsText(key));
  for (size_t i = 0; i < (alike ? 1 : topology.graph->roots.size()); ++i) {
    if (!alike)
      text += fmt::format("listener {}\n", AsText(topology.config.listeners[i].address.ToString()));
    text += RouteWalk(topology, *topology.graph->roots[i], key, live ? &table : nullptr).text;
  }
  return text;
}

std::string_view FaultOfKey(std::string_view key) {
  if (key.empty()) return "the key is empty";
  return key.size() > kMaxKeyBytes ? "the key is longer than 250 bytes" : "";
}

}  // namespace carpool
