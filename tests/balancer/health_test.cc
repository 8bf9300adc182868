#include "balancer/health.h"

#include <gtest/gtest.h>

#include <vector>

namespace carpool {
namespace {

// Fails the server at `now`, and moves that on to its next probe. Returns the wait.
int64_t MillisecondsToProbe(Health& health, Health::Instant& now) {
  health.OnFailure(now);
  const Health::Instant::duration wait = health.next_probe() - now;
  now += wait;
  return wait / std::chrono::milliseconds(1);
}

TEST(Health, ProbesBackOffToTwoSeconds) {
  Health::Instant now;
  Health health(now);
  for (const int wait : {100, 100, 200, 400, 800, 1600, 2000, 2000}) {
    EXPECT_EQ(MillisecondsToProbe(health, now), wait);
    EXPECT_FALSE(health.up());
  }
  EXPECT_EQ(health.outages(), 1);
}

TEST(Health, AFlappingServerWaitsLongerUntilItHasBeenStable) {
  Health::Instant now;
  Health health(now);
  for (const int wait : {100, 200, 400, 800, 1600, 3200, 6400, 12800, 25600, 30000, 30000}) {
    EXPECT_EQ(MillisecondsToProbe(health, now), wait);
    health.OnRecovery(now);
  }
  now += std::chrono::minutes(1);
  EXPECT_EQ(MillisecondsToProbe(health, now), 100);
}

}  // namespace
}  // namespace carpool
