#include "proxy/formats/placeholder_check.h"

#include <fmt/core.h>

#include "proxy/routes/shorthand.h"

namespace carpool {
namespace {

// `user` is what makes placeholders above the route, if anything.
ValueError CheckBelow(const RouteGraph& graph, const RouteSpec& spec, std::string_view user) {
  if (!user.empty() && !spec.blurs_replies.empty()) {
    return fmt::format("{} cannot work through a route of type {}; use plain pools or `replicas`",
                       user, spec.blurs_replies);
  }
  for (const RouteChild& child : spec.children) {
    const bool cold = (child.roles & role::kCold) != 0;
    if (ValueError bad = CheckBelow(graph, graph.Resolve(child), cold ? "a warm-up" : user))
      return bad;
  }
  return {};
}

}  // namespace

ValueError CheckPlaceholders(const Config& config) {
  const RouteGraph graph = ExpandRoutes(config);
  for (const ListenerConfig& listener : config.listeners) {
    for (const RouteConfig& route : listener.routes) {
      const bool leases = route.leases.mode != LeaseMode::kOff;
      if (ValueError bad = CheckBelow(graph, *graph.pools.at(route.pool), leases ? "leases" : ""))
        return bad;
    }
  }
  return {};
}

}  // namespace carpool
