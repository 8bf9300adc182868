// Tells whose configuration file it is, for one that was given to the wrong flag.
#pragma once

#include <cstdint>
#include <string>

#include "absl/status/status.h"

namespace carpool {

enum class FileFormat : uint8_t { kCarpool, kTwemproxy, kMcrouter };

// For bytes that do not load as `expected`. Their `mistake`, unless they are plainly in another
// format.
absl::Status BlameFormatOr(const absl::Status& mistake, const std::string& bytes,
                           const std::string& path, FileFormat expected);

}  // namespace carpool
