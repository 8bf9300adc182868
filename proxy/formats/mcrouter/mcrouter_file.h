// mcrouter's configuration file. It is turned into carpool's own and read as that, so what
// `carpool convert` prints is what runs.
#pragma once

#include <string>

#include "absl/status/statusor.h"
#include "proxy/config/config.h"
#include "proxy/config/mcrouter_options.h"

namespace carpool {

// A mistake is reported as PATH: PLACE: cause. What has no effect is among the configuration's
// warnings, in the same form.
absl::StatusOr<Config> ParseMcrouterConfig(const std::string& bytes, const std::string& path,
                                           McrouterOptions options = {});

}  // namespace carpool
