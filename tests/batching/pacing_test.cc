#include <gtest/gtest.h>

#include "batching/linger.h"
#include "batching/sliding_window.h"

namespace carpool {
namespace {

using std::chrono::microseconds;
using std::chrono::milliseconds;

class WindowTest : public testing::Test {
 protected:
  void RoundTrips(int count, milliseconds delay, int max_keys = 1'000'000) {
    for (; count > 0; --count) {
      const int keys = std::min(max_keys, window.Room());
      window.OnSent(keys, now);
      window.OnReply(keys, now, now + delay);
      now += delay;
    }
  }

  SlidingWindow window;
  SlidingWindow::Instant now{std::chrono::hours(1)};
};

TEST_F(WindowTest, GrowsOnlyWhileItIsTheLimitAndOnlyToItsBound) {
  RoundTrips(100, milliseconds(1), /*max_keys=*/10);
  EXPECT_EQ(window.size(), 300);
  RoundTrips(10, milliseconds(1));
  EXPECT_NEAR(window.size(), 460, 2);
  RoundTrips(1000, milliseconds(1));
  EXPECT_EQ(window.size(), 2048);
}

TEST_F(WindowTest, ShrinksOncePerRoundTrip) {
  window.OnSent(300, now);
  EXPECT_EQ(window.Room(), 0);
  for (int i = 1; i <= 3; ++i) window.OnLoss(100, now, now + milliseconds(i));
  EXPECT_EQ(window.Room(), 150);
}

TEST_F(WindowTest, ShrinksOnALastingRiseInDelayButNotOnOneLateReply) {
  RoundTrips(10, milliseconds(1), /*max_keys=*/1);
  RoundTrips(1, milliseconds(20));
  EXPECT_EQ(window.size(), 300);
  RoundTrips(50, milliseconds(20));
  EXPECT_EQ(window.size(), 32);
}

TEST_F(WindowTest, AmongManyItShrinksFurtherAndClimbsMoreGently) {
  window.ShareWith(1000);
  RoundTrips(10, milliseconds(1), /*max_keys=*/1);
  RoundTrips(50, milliseconds(20));
  EXPECT_EQ(window.size(), 4);
  RoundTrips(12, milliseconds(1));
  EXPECT_NEAR(window.size(), 15, 1);
  window.ShareWith(4);
  EXPECT_EQ(window.size(), 32);
}

TEST_F(WindowTest, RecoversOnAPathThatStaysSlow) {
  RoundTrips(10, milliseconds(1));
  RoundTrips(600, milliseconds(20));
  EXPECT_GT(window.size(), 300);
}

TEST(Linger, NeverHoldsUpALoneClient) {
  Linger linger(microseconds(200));
  EXPECT_EQ(linger.Next(/*completions=*/500, /*busy_clients=*/1).completions, 1);
}

TEST(Linger, WaitsForACrowdUpToItsCapAndStopsWhenTheCrowdLeaves) {
  Linger linger(microseconds(200));
  EXPECT_EQ(linger.Next(1, 16).limit, microseconds(100));
  EXPECT_EQ(linger.Next(1, 1000).limit, microseconds(200));
  EXPECT_EQ(linger.Next(/*completions=*/0, 1000).completions, 1);
  for (int turn = 0; turn < 50; ++turn) linger.Next(1, 1);
  EXPECT_EQ(linger.Next(1, 1).completions, 1);
}

TEST(Linger, LetsABurstInLightTrafficPassButNotALastingCrowd) {
  Linger linger(microseconds(200));
  for (int turn = 0; turn < 1000; ++turn) linger.Next(1, 2);
  for (int turn = 0; turn < 5; ++turn) EXPECT_EQ(linger.Next(100, 100).completions, 1);
  for (int turn = 0; turn < 20; ++turn) linger.Next(100, 100);
  EXPECT_EQ(linger.Next(100, 100).completions, 50);
}

TEST(Linger, IsOffWithACapOfZero) { EXPECT_EQ(Linger({}).Next(100, 100).completions, 1); }

}  // namespace
}  // namespace carpool
