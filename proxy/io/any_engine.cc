#include "proxy/io/any_engine.h"

#include <atomic>
#include <string>

#include "proxy/io/epoll_engine.h"
#include "proxy/io/log.h"
#include "proxy/io/uring_engine.h"

namespace carpool {
namespace {

std::atomic<bool> fallen_back = false;

}  // namespace

absl::StatusOr<std::unique_ptr<Engine>> MakeAnyEngine(const Doorbell& doorbell) {
  if (!fallen_back) {
    absl::StatusOr<std::unique_ptr<Engine>> engine = MakeUringEngine(doorbell);
    if (engine.ok()) return engine;
    if (!fallen_back.exchange(true))
      LogWarning("using epoll, which costs more CPU: " + std::string(engine.status().message()));
  }
  return MakeEpollEngine(doorbell);
}

bool HasFallenBackToEpoll() { return fallen_back; }

}  // namespace carpool
