// The counters and the table, as Prometheus reads them. docs/monitoring.md is the reference.
#pragma once

#include <string>

#include "proxy/status/sight.h"

namespace carpool {

std::string RenderMetrics(const Sight& sight);

}  // namespace carpool
