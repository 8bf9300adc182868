// `carpool wait`: returns when the next restart or change of servers is safe.
#pragma once

#include "absl/status/status.h"
#include "proxy/runtime/address.h"

namespace carpool {

// `admin` is the address of a running proxy's admin port.
absl::Status WaitUntilSafe(const Address& admin);

}  // namespace carpool
