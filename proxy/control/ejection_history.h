// Tells the next process where recent ejections have put keys, so that its writes reach them too.
#pragma once

#include <string>
#include <string_view>

#include "proxy/core/routing_table.h"

namespace carpool {

std::string WriteEjections(const Topology& topology);
void AdoptEjections(std::string_view written, const Topology& topology, Instant now);

}  // namespace carpool
