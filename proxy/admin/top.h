// /top: the hottest keys, the largest values, the busiest clients and the slowest requests, as
// JSON.
#pragma once

#include <string>

#include "proxy/admin/status_snapshot.h"

namespace carpool {

std::string RenderTop(const StatusSnapshot& snapshot);

}  // namespace carpool
