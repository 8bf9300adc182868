#include "batching/sliding_window.h"

#include <utility>

namespace carpool {
namespace {

constexpr auto kBaselinePeriod = std::chrono::seconds(5);
// A server that is merely descheduled for a time slice is not congested.
constexpr auto kDelayNoise = std::chrono::milliseconds(4);
constexpr double kWindowsAtFullPace = 4;
constexpr int kLeastKeys = 4;
constexpr double kFactorOnDelay = 0.8;
constexpr double kFactorOnLoss = 0.5;

}  // namespace

void SlidingWindow::ShareWith(int windows) {
  const double share = std::min(1.0, kWindowsAtFullPace / std::max(windows, 1));
  gain_ = std::max(1.0, kKeysGained * share);
  limits_.min_keys =
      std::max(std::min(kLeastKeys, own_min_keys_), static_cast<int>(own_min_keys_ * share));
  size_ = std::max<double>(size_, limits_.min_keys);
}

void SlidingWindow::OnSent(int keys, Instant now) {
  in_flight_ += keys;
  if (Room() == 0) last_full_ = now;
}

void SlidingWindow::OnReply(int keys, Instant sent, Instant now) {
  in_flight_ -= keys;
  ObserveDelay(now - sent, now);
  const Duration timely = 2 * std::min(least_delay_, earlier_least_delay_) + kDelayNoise;
  if (now - sent > timely) {
    if (smoothed_delay_ > timely) Shrink(kFactorOnDelay, sent, now);
  } else if (last_full_ >= sent) {
    size_ = std::min<double>(limits_.max_keys, size_ + gain_ * keys / size_);
  }
}

void SlidingWindow::OnLoss(int keys, Instant sent, Instant now) {
  in_flight_ -= keys;
  Shrink(kFactorOnLoss, sent, now);
}

void SlidingWindow::ObserveDelay(Duration delay, Instant now) {
  if (now >= period_end_) {
    earlier_least_delay_ = std::exchange(least_delay_, Duration::max());
    period_end_ = now + kBaselinePeriod;
  }
  least_delay_ = std::min(least_delay_, delay);
  smoothed_delay_ += (delay - smoothed_delay_) / 8;
}

void SlidingWindow::Shrink(double factor, Instant sent, Instant now) {
  // What was sent before the last cut says nothing about the present size.
  if (sent < last_shrunk_) return;
  last_shrunk_ = now;
  size_ = std::max<double>(limits_.min_keys, size_ * factor);
}

}  // namespace carpool
