// Says which route, pool and server a key takes, and why. Sends nothing.
#pragma once

#include <string>
#include <string_view>

#include "proxy/core/routing_table.h"

namespace carpool {

// With `live`, the table is a running proxy's, and its health and shares are worth telling.
std::string ExplainRoute(const RoutingTable& table, std::string_view key, bool live);

// What keeps `key` from being one, or nothing.
std::string_view FaultOfKey(std::string_view key);

}  // namespace carpool
