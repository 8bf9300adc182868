// Searches for an order of one key's events that a single memcached could have answered as they
// were.
#pragma once

#include <cstddef>
#include <span>

#include "tests/history/history.h"

namespace carpool::history {

inline constexpr size_t kMaxEventsOfKey = 128;

// A cache that `forgets` may lose the key at any moment, and miss it even while it has it.
bool IsLinearizable(std::span<const Event> events, bool forgets);

}  // namespace carpool::history
