// `carpool top`: the status page, as text.
#pragma once

#include "absl/status/status.h"
#include "proxy/runtime/address.h"

namespace carpool {

// On a terminal it draws every second until it is interrupted. Otherwise it prints once.
absl::Status ShowTop(const Address& admin);

}  // namespace carpool
