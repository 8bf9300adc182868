// The counters and the table, as Prometheus reads them. docs/reference/monitoring.md is the reference.
#pragma once

#include <string>

#include "proxy/admin/status_snapshot.h"

namespace carpool {

std::string RenderMetrics(const StatusSnapshot& snapshot);

}  // namespace carpool
