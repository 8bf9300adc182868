// The counters and the table, as Prometheus reads them. See docs/reference/monitoring.md.
#pragma once

#include <string>

#include "proxy/admin/status_snapshot.h"

namespace carpool {

std::string RenderMetrics(const StatusSnapshot& snapshot);

}  // namespace carpool
