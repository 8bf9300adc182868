#include "balancer/health.h"

#include <algorithm>

namespace carpool {
namespace {

using Duration = Health::Instant::duration;

constexpr Duration kFirstProbe = std::chrono::milliseconds(100);
constexpr Duration kLongestProbeInterval = std::chrono::seconds(2);
constexpr Duration kLongestHoldOff = std::chrono::seconds(30);
// A server that stayed up this long starts with a clean record.
constexpr Duration kStablePeriod = std::chrono::seconds(60);

}  // namespace

void Health::OnFailure(Instant now) {
  if (!up_) {
    probe_interval_ = std::clamp(2 * probe_interval_, kFirstProbe, kLongestProbeInterval);
    next_probe_ = now + probe_interval_;
    return;
  }
  Suspend(now);
  if (now - up_since_ >= kStablePeriod) hold_off_ = {};
  hold_off_ = std::clamp(2 * hold_off_, kFirstProbe, kLongestHoldOff);
  next_probe_ = now + hold_off_;
}

void Health::Suspend(Instant now) {
  if (up_) ++outages_;
  up_ = false;
  probe_interval_ = {};
  next_probe_ = now;
}

void Health::OnRecovery(Instant now) {
  up_ = true;
  up_since_ = now;
}

}  // namespace carpool
