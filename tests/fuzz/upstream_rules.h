// What must hold for every request that reaches a shared connection, whichever parser made it.
#pragma once

#include <string>

#include "protocol/request.h"

namespace carpool::fuzz {

// All its fields, as text.
std::string Describe(const Request& request);

// Aborts unless the line that is written for `request`, which has at most one key, draws exactly
// one reply from memcached, and parses back to a request with the same effect.
void CheckUpstreamLine(const Request& request);

}  // namespace carpool::fuzz
