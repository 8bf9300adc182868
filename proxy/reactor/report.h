// The answers to `stats`.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "proxy/core/shared_state.h"

namespace carpool {

struct ProcessFacts {
  int pid = 0;
  int64_t started_unix = 0;
  size_t max_connections = 0;
};

// The STAT lines for `topic`, which may be empty. Null for an unknown one. "reset" has none, and
// starts the general counts afresh.
std::optional<std::string> Report(std::string_view topic, SharedState& shared,
                                  const RoutingTable& table, const ProcessFacts& facts,
                                  int64_t unix_now);

}  // namespace carpool
