// The engine for where io_uring is refused or too old. It makes a system call for each receive and
// send.
#pragma once

#include <memory>

#include "absl/status/statusor.h"
#include "proxy/runtime/engine.h"
#include "proxy/runtime/event_fd.h"

namespace carpool {

// For the calling thread. `wake-up` outlives the engine.
absl::StatusOr<std::unique_ptr<Engine>> MakeEpollEngine(const EventFd& wakeup);

}  // namespace carpool
