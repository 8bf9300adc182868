// The resolver on c-ares, in a thread of its own. It reads /etc/hosts and /etc/resolv.conf.
#pragma once

#include <functional>
#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "proxy/runtime/resolver.h"

namespace carpool {

// `dns_server` is IP:PORT, or empty for the system's. `deliver` runs on the resolver's thread.
absl::StatusOr<std::unique_ptr<Resolver>> MakeAresResolver(const std::string& dns_server,
                                                           std::function<void(Resolved)> deliver);

}  // namespace carpool
