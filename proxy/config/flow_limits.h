// The sizes at which a reactor starts to treat a client's traffic differently. They are no
// settings: only the simulation changes them, so that its few small values reach them all.
#pragma once

#include <cstddef>

namespace carpool {

struct FlowLimits {
  // A client with more keys open goes by the wide connections.
  size_t interactive_keys = 64;
  // From here on, a value goes by the bulk connections.
  size_t large_value_bytes = size_t{32} << 10;

  // For one client's values, from its request until its socket has taken them.
  size_t budget_bytes = size_t{10} << 20;
  // A client with this much unread is given nothing more.
  size_t unsent_bytes = size_t{4} << 20;
  // A smaller reply is kept even past the budget. It is about what its operation takes.
  size_t least_dropped_bytes = 1024;
  // A pinned reply is kept whatever its size, so this bounds what a client can be over its budget.
  int pinned_replies = 128;

  // Values that are no more than this above their expected size drain quickly, however many come.
  size_t flood_allowance_bytes = size_t{16} << 10;
  // What must have come beyond that, for a connection to count as flooded.
  size_t flood_bytes = size_t{2} << 20;
  // With fewer times as much to come, a new connection would cost more than it saves.
  size_t floods_to_come = 8;
};

}  // namespace carpool
