// The best engine that this kernel allows.
#pragma once

#include <memory>

#include "absl/status/statusor.h"
#include "proxy/runtime/engine.h"
#include "proxy/runtime/event_fd.h"

namespace carpool {

// On io_uring until that has once been refused, which it logs, and on epoll from then on.
absl::StatusOr<std::unique_ptr<Engine>> MakeAnyEngine(const EventFd& wakeup);

bool HasFallenBackToEpoll();

}  // namespace carpool
