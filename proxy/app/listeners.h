// Fits a configuration's listeners to addresses that were decided elsewhere.
#pragma once

#include <string_view>

#include "proxy/config/config.h"
#include "proxy/runtime/values.h"

namespace carpool {

// Listens on the addresses of a list with commas, and no others. Where the listeners differ in
// their routes, the list can only choose among them.
ValueError OverrideListeners(std::string_view list, Config& config);

// Gives `next` the sockets of `running`, which a reload cannot change, each with its new routes.
ValueError KeepListeners(const Config& running, Config& next);

}  // namespace carpool
