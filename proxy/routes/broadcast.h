// flush_all, on its way to every server below a route.
#pragma once

#include <cstdint>
#include <vector>

#include "proxy/core/route.h"
#include "proxy/routes/job.h"

namespace carpool {

enum class Quorum : uint8_t { kOne, kAll };

// Sends a copy of `operation` down each route, and finishes it when all are done.
Job Broadcast(OperationPool& pool, Operation& operation, std::vector<Route*> routes, Quorum quorum);

}  // namespace carpool
