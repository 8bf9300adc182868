// The configuration file. docs/reference/configuration.md is its reference.
#pragma once

#include <string>

#include "absl/status/statusor.h"
#include "proxy/config/config.h"

namespace carpool {

// A mistake is reported as PATH:LINE: cause. Relative paths start at the folder of `path`.
absl::StatusOr<Config> ParseConfig(const std::string& bytes, const std::string& path);

}  // namespace carpool
