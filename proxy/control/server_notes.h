// What a server lacks for the routes that lead to it, and what is done instead.
#pragma once

#include <string>
#include <vector>

#include "proxy/core/routing_table.h"

namespace carpool {

// Each is a sentence about the server, without its subject.
std::vector<std::string> Shortcomings(const Topology::Server& server, const ServerTraits& traits);

}  // namespace carpool
