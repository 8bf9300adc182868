#include "batching/linger.h"

#include <algorithm>

namespace carpool {
namespace {

constexpr double kLeastCrowd = 8;
constexpr double kCrowdForFullCap = 32;
constexpr double kDecayPerTurn = 0.9;

}  // namespace

Linger::Plan Linger::Next(int completions, int busy_clients) {
  crowd_ = std::max<double>(busy_clients, crowd_ * kDecayPerTurn);
  // After a linger that gathered nothing, sleep until there is work.
  if (crowd_ < kLeastCrowd || completions == 0 || cap_.count() == 0) return {};
  const double scale = std::min(1.0, crowd_ / kCrowdForFullCap);
  return {.completions = static_cast<int>(crowd_ / 2),
          .limit = std::chrono::duration_cast<std::chrono::nanoseconds>(cap_ * scale)};
}

}  // namespace carpool
