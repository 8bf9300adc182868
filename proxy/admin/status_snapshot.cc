#include "proxy/admin/status_snapshot.h"

#include <algorithm>

namespace carpool {

std::vector<StatusSnapshot::Member> StatusSnapshot::Members(size_t pool) const {
  const Topology& topology = *table->topology;
  const Topology::Pool& layout = topology.pools[pool];
  const std::vector<double>& shares = table->shares[pool];
  double total_weight = 0;
  for (const Placement::Member& member : layout.members) total_weight += member.weight;

  std::vector<Member> members;
  for (size_t i = 0; i < layout.servers.size(); ++i) {
    const Topology::Server& server = topology.servers[layout.servers[i]];
    auto member = std::ranges::find(members, &server, &Member::server);
    if (member == members.end())
      member = members.insert(member, {server.id, &server, &table->servers[layout.servers[i]]});
    member->share += shares.empty() ? layout.members[i].weight / total_weight : shares[i];
  }
  for (const auto* others : {&layout.old_servers, &layout.draining}) {
    for (const size_t other : *others) {
      const Topology::Server& server = topology.servers[other];
      if (std::ranges::count(members, &server, &Member::server) == 0)
        members.push_back({server.id, &server, &table->servers[other]});
    }
  }
  for (size_t i = 0; i < layout.replica_pools.size(); ++i) {
    members.push_back({.name = topology.config.pools[layout.replica_pools[i]].name,
                       .share = shares[layout.servers.size() + i]});
  }
  return members;
}

}  // namespace carpool
