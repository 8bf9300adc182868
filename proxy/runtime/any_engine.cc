#include "proxy/runtime/any_engine.h"

#include <atomic>
#include <string>

#include "proxy/runtime/epoll_engine.h"
#include "proxy/runtime/log.h"
#include "proxy/runtime/uring_engine.h"

namespace carpool {
namespace {

std::atomic<bool> fallen_back = false;

}  // namespace

absl::StatusOr<std::unique_ptr<Engine>> MakeAnyEngine(const EventFd& wakeup) {
  if (!fallen_back) {
    absl::StatusOr<std::unique_ptr<Engine>> engine = MakeUringEngine(wakeup);
    if (engine.ok()) return engine;
    if (!fallen_back.exchange(true))
      LogWarning("using epoll, which costs more CPU: " + std::string(engine.status().message()));
  }
  return MakeEpollEngine(wakeup);
}

bool HasFallenBackToEpoll() { return fallen_back; }

}  // namespace carpool
