// The engine for where io_uring is refused or too old. It makes a system call for each receive and
// send.
#pragma once

#include <memory>

#include "absl/status/statusor.h"
#include "proxy/io/doorbell.h"
#include "proxy/io/engine.h"

namespace carpool {

// For the calling thread. `doorbell` outlives the engine.
absl::StatusOr<std::unique_ptr<Engine>> MakeEpollEngine(const Doorbell& doorbell);

}  // namespace carpool
