// What the admin port can see of the process, for one request.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "proxy/core/shared_state.h"

namespace carpool {

struct StatusSnapshot {
  // A server or a pool, as one of a pool's shards or replicas.
  struct Member {
    std::string name;
    const Topology::Server* server = nullptr;  // null for a pool
    const ServerStatus* status = nullptr;
    double share = 0;  // of the pool's keys, or of its reads
  };

  std::vector<Member> Members(size_t pool) const;

  const SharedState& shared;
  std::shared_ptr<const RoutingTable> table;
  std::string_view engine;
  int64_t started_unix = 0;
  size_t max_connections = 0;
};

}  // namespace carpool
