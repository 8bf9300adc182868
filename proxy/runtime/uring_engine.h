// The engine on io_uring: single issuer, deferred task work, multishot accept and receive into
// provided buffers, and one system call per loop turn. Needs Linux 6.1.
#pragma once

#include <memory>

#include "absl/status/statusor.h"
#include "proxy/runtime/engine.h"
#include "proxy/runtime/event_fd.h"

namespace carpool {

// Call it on the thread that will use and destroy the engine. `wake-up` outlives the engine, and
// the engine outlives its streams.
absl::StatusOr<std::unique_ptr<Engine>> MakeUringEngine(const EventFd& wakeup);

}  // namespace carpool
