// twemproxy's configuration file. docs/guides/twemproxy.md says what becomes of each key.
#pragma once

#include <cstdint>
#include <string>

#include "absl/status/statusor.h"
#include "proxy/config/config.h"

namespace carpool {

enum class RedisPools : uint8_t { kRefuse, kSkip };

// A mistake is reported as PATH:LINE: cause. A setting that carpool does not follow to the letter
// is among the configuration's warnings, in the same form.
absl::StatusOr<Config> ParseTwemproxyConfig(const std::string& bytes, const std::string& path,
                                            RedisPools redis = RedisPools::kRefuse);

}  // namespace carpool
