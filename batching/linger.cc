#include "batching/linger.h"

#include <algorithm>

namespace carpool {
namespace {

constexpr double kLeastCrowd = 8;
constexpr double kDecayPerTurn = 0.9;
constexpr double kTurnsAveraged = 64;
constexpr int kRepliesAveraged = 32;
constexpr int kQueueingPerWait = 5;
constexpr double kLeastOpenKeys = 128;
constexpr int kLeastFanOut = 4;
constexpr int kDistantPathInCaps = 2;
constexpr double kSparseKeysPerConnection = 4;

}  // namespace

void Linger::OnQueueing(std::chrono::nanoseconds delay) {
  // Each is capped, so that one slow server does not slow the requests to the others.
  wait_ += (std::min(delay / kQueueingPerWait, cap_) - wait_) / kRepliesAveraged;
}

void Linger::OnPathDelay(std::chrono::nanoseconds delay) {
  const double distant = delay >= cap_ * kDistantPathInCaps ? 1 : 0;
  distant_share_ += (distant - distant_share_) / kRepliesAveraged;
}

Linger::Plan Linger::Next(int completions, int busy_clients, size_t open_keys,
                          int awaited_connections) {
  crowd_ = std::max<double>(busy_clients, crowd_ * kDecayPerTurn);
  keys_ = std::max(static_cast<double>(open_keys), keys_ * kDecayPerTurn);
  usual_crowd_ +=
      (std::min<double>(busy_clients, kCrowdForFullCap) - usual_crowd_) / kTurnsAveraged;
  // After a linger that gathered nothing, sleep until there is work.
  if (completions == 0 || cap_.count() == 0) return {};
  const bool few_keys = keys_ < kLeastOpenKeys;
  if (std::min(crowd_, usual_crowd_) < kLeastCrowd) {
    if (few_keys || awaited_connections < kLeastFanOut) return {};
    return {.completions = awaited_connections / 2, .limit = wait_};
  }
  // With few keys to a connection, each reply is a wake-up of its own.
  const bool sparse = keys_ <= awaited_connections * kSparseKeysPerConnection;
  if (few_keys && (!sparse || distant_share_ < 0.5)) return {};
  const double scale = std::min(1.0, crowd_ / kCrowdForFullCap);
  return {
      .completions = static_cast<int>(crowd_ / 2),
      .limit = std::min(wait_, std::chrono::duration_cast<std::chrono::nanoseconds>(cap_ * scale))};
}

}  // namespace carpool
