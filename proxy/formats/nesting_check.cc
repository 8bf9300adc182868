#include "proxy/formats/nesting_check.h"

#include <fmt/core.h>

#include "proxy/routes/shorthand.h"

namespace carpool {
namespace {

// `user` is what relies on the replies of the route, if anything.
ValueError CheckBelow(const RouteGraph& graph, const RouteSpec& spec, std::string_view user) {
  if (!user.empty() && !spec.blurs_replies.empty()) {
    return fmt::format("{} cannot work through {}; use plain pools in its place", user,
                       spec.blurs_replies);
  }
  for (const RouteChild& child : spec.children) {
    const Roles roles = spec.roles | child.roles;
    std::string_view next = user;
    if ((roles & (role::kCold | role::kWarm)) != 0) next = "a warm-up";
    if ((roles & role::kReplica) != 0) next = "replicas";
    if (ValueError bad = CheckBelow(graph, graph.Resolve(child), next)) return bad;
  }
  return {};
}

}  // namespace

ValueError CheckNesting(const Config& config) {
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
