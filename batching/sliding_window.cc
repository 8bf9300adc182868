#include "batching/sliding_window.h"

#include <utility>

namespace carpool {
namespace {

constexpr auto kBaselinePeriod = std::chrono::seconds(5);
// A server that is merely descheduled for a time slice is not congested.
constexpr auto kDelayNoise = std::chrono::milliseconds(4);
constexpr auto kLossMemory = std::chrono::seconds(10);
// For a path that loses packets again once its window has reopened. Each such try costs a timeout.
constexpr auto kLongLossMemory = std::chrono::minutes(5);
constexpr int kLeastKeysWithoutLoss = 512;
// Enough to keep a link busy through a slow turn, so noise in their delay does no harm.
constexpr double kLeastHugeBytes = 2 << 20;
// A long path has a large window and few round trips, so a fixed gain would take too long.
constexpr double kLeastGrowth = 1.0 / 16;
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
  peak_in_flight_ = std::max(peak_in_flight_, in_flight_);
  if (Room() == 0) last_full_ = now;
}

bool SlidingWindow::IsLate(Duration delay) const {
  return (delay - (huge() ? Duration() : kDelayNoise)) / 2 > path_delay();
}

int SlidingWindow::FewHugeKeys() const {
  return std::max(2, static_cast<int>(kLeastHugeBytes / value_bytes_));
}

void SlidingWindow::OnReply(int keys, Instant sent, Instant now) {
  in_flight_ -= keys;
  ObserveDelay(now - sent, now);
  if (IsLate(now - sent)) {
    if (IsLate(smoothed_delay_)) Shrink(kFactorOnDelay, sent, now);
  } else if (last_full_ >= sent) {
    const double growth = lossy(now) ? std::max(gain_ / size_, kLeastGrowth) : 1;
    size_ = std::min<double>(limits_.max_keys, size_ + growth * keys);
  }
}

void SlidingWindow::OnPacketLoss(Instant now) {
  const bool relapsed = !lossy(now) && now < lossy_until_ + kLongLossMemory;
  lossy_until_ = std::max(lossy_until_, relapsed ? now + kLongLossMemory : now + kLossMemory);
}

void SlidingWindow::OnLoss(int keys, Instant sent, Instant now) {
  in_flight_ -= keys;
  OnPacketLoss(now);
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
  int least = lossy(now) ? limits_.min_keys : std::max(limits_.min_keys, kLeastKeysWithoutLoss);
  if (huge()) least = std::min(least, FewHugeKeys());
  // Only the part that was in use can have caused it.
  const double used = std::min<double>(size_, std::exchange(peak_in_flight_, 0));
  size_ = std::min(size_, std::max<double>(least, used * factor));
}

}  // namespace carpool
