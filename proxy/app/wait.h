// `carpool wait`: returns when the next restart or change of servers is safe.
#pragma once

#include <string_view>

#include "absl/status/status.h"

namespace carpool {

// `admin` is the address of a running proxy's admin port.
absl::Status WaitUntilSafe(std::string_view admin);

}  // namespace carpool
