// The whole configuration, with its defaults. Of keys and passwords it has only the files' names.
#pragma once

#include <string>
#include <vector>

#include "proxy/config/config.h"

namespace carpool {

// JSON, in the form of carpool's own file. What is not set is null.
std::string RenderConfig(const Config& config);

// For the log, a line each.
std::vector<std::string> DescribeChanges(const Config& before, const Config& after);

}  // namespace carpool
