// The answers to mcrouter's `stats` and to `get __mcrouter__.NAME`, for its exporter and health
// checks.
#pragma once

#include "proxy/reactor/report.h"

namespace carpool {

// For a configuration that stands in for mcrouter. Null for a topic that is not mcrouter's.
std::optional<std::string> McrouterReport(std::string_view topic, const SharedState& shared,
                                          const RoutingTable& table, const ProcessFacts& facts,
                                          int64_t unix_now);

}  // namespace carpool
