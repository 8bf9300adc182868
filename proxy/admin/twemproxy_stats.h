// carpool's figures in the shape of twemproxy's statistics. See docs/guides/twemproxy.md.
#pragma once

#include <chrono>
#include <string>

#include "proxy/core/shared_state.h"

namespace carpool {

struct StatsFacts {
  std::string host;
  Instant started;
  Instant now;
  std::chrono::system_clock::time_point wall_now;
};

// One line of JSON.
std::string TwemproxyStats(const SharedState& shared, const RoutingTable& table,
                           const StatsFacts& facts);

}  // namespace carpool
