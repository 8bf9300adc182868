#include "proxy/routing/route_walk.h"

#include <utility>

#include "proxy/runtime/log.h"

namespace carpool {

void RouteWalk::Visit(const RouteChild& child, std::string_view before) {
  if (explains_ && !child.pool.empty()) {
    heading_ += fmt::format("{}{} {}: ", before, child.label, child.pool);
  } else if (explains_ && child.label != RouteChild().label) {
    heading_ += child.label + ": ";
  }
  Enter(topology.graph->Resolve(child), child.roles);
}

void RouteWalk::Enter(const RouteSpec& spec, Roles added) {
  const Roles roles = std::exchange(roles_, roles_ | added | spec.roles);
  const size_t depth = depth_;
  if (!spec.pool.empty()) pools.push_back({topology.config.PoolIndex(spec.pool), roles_});
  if (!spec.summary.empty()) Say(spec.summary);
  if (key_ && spec.walk) {
    spec.walk(*this, spec);
  } else {
    if (!spec.pool.empty()) {
      const Topology::Pool& pool = topology.PoolNamed(spec.pool);
      for (const size_t server : pool.servers) VisitServer(server);
      for (size_t i = 0; pool.old_placement != nullptr && i < pool.old_servers.size(); ++i)
        VisitServer(pool.old_servers[i]);
    }
    for (const RouteChild& child : spec.children) {
      Visit(child);
      // With no line of its own, it lists its other children under the first.
      depth_ = depth + 1;
    }
  }
  depth_ = depth;
  roles_ = roles;
}

void RouteWalk::VisitServer(size_t server, std::string_view before, std::string_view after) {
  servers.push_back({server, roles_});
  if (!explains_) return;
  std::string_view health;
  if (live != nullptr) health = live->servers[server].up ? " (up)" : " (down)";
  Say(fmt::format("{}server {}{}{}", before, topology.servers[server].id, health, after));
  --depth_;
}

void RouteWalk::Say(std::string_view line) {
  if (explains_)
    text.append(2 * depth_, ' ').append(AsText(std::exchange(heading_, {}).append(line))) += '\n';
  ++depth_;
}

}  // namespace carpool
