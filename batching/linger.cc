#include "batching/linger.h"

#include <algorithm>

namespace carpool {
namespace {

constexpr double kLeastCrowd = 8;
constexpr double kDecayPerTurn = 0.9;
constexpr double kTurnsAveraged = 64;

}  // namespace

Linger::Plan Linger::Next(int completions, int busy_clients) {
  crowd_ = std::max<double>(busy_clients, crowd_ * kDecayPerTurn);
  usual_crowd_ +=
      (std::min<double>(busy_clients, kCrowdForFullCap) - usual_crowd_) / kTurnsAveraged;
  // After a linger that gathered nothing, sleep until there is work.
  if (std::min(crowd_, usual_crowd_) < kLeastCrowd || completions == 0 || cap_.count() == 0)
    return {};
  const double scale = std::min(1.0, crowd_ / kCrowdForFullCap);
  return {.completions = static_cast<int>(crowd_ / 2),
          .limit = std::chrono::duration_cast<std::chrono::nanoseconds>(cap_ * scale)};
}

}  // namespace carpool
