#include <gtest/gtest.h>

#include <deque>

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

  void Congest() {
    RoundTrips(10, milliseconds(1), /*max_keys=*/1);
    RoundTrips(50, milliseconds(20));
  }

  SlidingWindow window;
  SlidingWindow::Instant now{std::chrono::hours(1)};
};

TEST_F(WindowTest, HoldsNothingBackOnAPathOfAnyLength) {
  for (const int delay : {1, 10, 100}) {
    window = {};
    RoundTrips(100, milliseconds(delay), /*max_keys=*/20'000);
    EXPECT_EQ(window.size(), 65536);
  }
}

// 64 values of 800 kB are always wanted, from a server that takes a millisecond to send each.
class HugeValuesTest : public WindowTest {
 protected:
  HugeValuesTest() { window = SlidingWindow({.huge_bytes = 32768}); }

  // Returns the share of the time in which the server was sending.
  double ServeAcross(microseconds round_trip) {
    constexpr int kValues = 2000;
    const SlidingWindow::Instant began = now;
    SlidingWindow::Instant server_free = now;
    std::deque<std::pair<SlidingWindow::Instant, SlidingWindow::Instant>> sent_and_due;
    for (int served = 0; served < kValues; ++served) {
      while (window.Room() > 0 && window.in_flight() < 64) {
        window.OnSent(1, now);
        server_free = std::max(server_free, now + round_trip) + milliseconds(1);
        sent_and_due.emplace_back(now, server_free);
      }
      const auto [sent, due] = sent_and_due.front();
      sent_and_due.pop_front();
      now = due;
      window.OnValue(800'000);
      window.OnPathSample(round_trip);
      window.OnReply(1, sent, now);
    }
    return std::chrono::duration<double>(kValues * milliseconds(1)) / (now - began);
  }
};

TEST_F(HugeValuesTest, AFewKeepANearServerBusy) {
  EXPECT_GT(ServeAcross(microseconds(100)), 0.99);
  EXPECT_EQ(window.size(), 2);
  EXPECT_EQ(window.BatchKeys(), 1);
}

TEST_F(HugeValuesTest, ALongPathStaysFull) {
  EXPECT_GT(ServeAcross(milliseconds(20)), 0.98);
  EXPECT_LT(window.size(), 64);
}

TEST_F(WindowTest, ShrinksFromWhatWasInFlightOncePerRoundTrip) {
  window.OnSent(300, now);
  for (int i = 1; i <= 3; ++i) window.OnLoss(100, now, now + milliseconds(i));
  EXPECT_EQ(window.Room(), 150);
}

TEST_F(WindowTest, ShrinksOnALastingRiseInDelayButNotOnOneLateReply) {
  RoundTrips(10, milliseconds(1), /*max_keys=*/1);
  RoundTrips(1, milliseconds(20));
  EXPECT_EQ(window.size(), 65536);
  RoundTrips(50, milliseconds(20));
  EXPECT_EQ(window.size(), 512);
}

TEST_F(WindowTest, AfterDelayAloneItDoublesWhileItIsTheLimit) {
  Congest();
  RoundTrips(100, milliseconds(1), /*max_keys=*/10);
  EXPECT_EQ(window.size(), 512);
  RoundTrips(3, milliseconds(1));
  EXPECT_EQ(window.size(), 4096);
  RoundTrips(100, milliseconds(1));
  EXPECT_EQ(window.size(), 65536);
}

TEST_F(WindowTest, AfterALossItShrinksFurtherAndClimbsGentlyForAWhile) {
  window.OnPacketLoss(now);
  Congest();
  EXPECT_EQ(window.size(), 32);
  RoundTrips(10, milliseconds(1));
  EXPECT_NEAR(window.size(), 192, 2);
  now += std::chrono::seconds(10);
  RoundTrips(2, milliseconds(1));
  EXPECT_NEAR(window.size(), 768, 8);
}

TEST_F(WindowTest, APathThatLosesAgainAfterReopeningCountsAsLossyForLonger) {
  using std::chrono::seconds;
  window.OnPacketLoss(now);
  window.OnPacketLoss(now += seconds(5));
  EXPECT_FALSE(window.lossy(now += seconds(10))) << "that was all one spell";
  window.OnPacketLoss(now);
  window.OnPacketLoss(now + seconds(1));
  EXPECT_TRUE(window.lossy(now + seconds(299)));
  EXPECT_FALSE(window.lossy(now + seconds(300)));
  window.OnPacketLoss(now += seconds(600));
  EXPECT_FALSE(window.lossy(now + seconds(10))) << "the path was sound for long enough";
}

TEST_F(WindowTest, AmongManyItShrinksFurtherStillAndClimbsMoreGently) {
  window.ShareWith(1000);
  window.OnPacketLoss(now);
  Congest();
  EXPECT_EQ(window.size(), 4);
  RoundTrips(12, milliseconds(1));
  EXPECT_NEAR(window.size(), 15, 1);
  window.ShareWith(4);
  EXPECT_EQ(window.size(), 32);
}

TEST_F(WindowTest, RecoversOnAPathThatStaysSlow) {
  Congest();
  RoundTrips(600, milliseconds(20));
  EXPECT_EQ(window.size(), 65536);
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

TEST(Linger, LetsACrowdWithFewKeysPass) {
  Linger linger(microseconds(200));
  EXPECT_EQ(linger.Next(10, 48, /*open_keys=*/48).completions, 1);
  EXPECT_EQ(linger.Next(10, 48, /*open_keys=*/480).completions, 24);
}

TEST(Linger, GathersFewKeysOnlyFromManyDistantServers) {
  const auto gathered = [](microseconds path, int clients, int connections) {
    Linger linger(microseconds(200));
    for (int reply = 0; reply < 100; ++reply) linger.OnPathDelay(path);
    return linger.Next(1, clients, /*open_keys=*/48, connections).completions;
  };
  EXPECT_EQ(gathered(microseconds(500), 48, 24), 24);
  EXPECT_EQ(gathered(microseconds(250), 48, 24), 1);
  EXPECT_EQ(gathered(microseconds(500), 48, 3), 1);
  EXPECT_EQ(gathered(microseconds(500), 2, 24), 1);
}

TEST(Linger, GathersHalfOfTheRepliesToAWideGet) {
  Linger linger(microseconds(200));
  EXPECT_EQ(linger.Next(1, 1, /*open_keys=*/20, /*awaited_connections=*/12).completions, 1);
  EXPECT_EQ(linger.Next(1, 1, /*open_keys=*/500, /*awaited_connections=*/32).completions, 16);
  EXPECT_EQ(linger.Next(1, 1, /*open_keys=*/500, /*awaited_connections=*/1).completions, 1);
}

TEST(Linger, IsASmallPartOfTheTimeThatRequestsQueue) {
  Linger linger(microseconds(200));
  for (int reply = 0; reply < 1000; ++reply) linger.OnQueueing(microseconds(300));
  EXPECT_LE(linger.Next(100, 100).limit, microseconds(61));
  EXPECT_GE(linger.Next(100, 100).limit, microseconds(30));
}

TEST(Linger, IsHardlyMovedByOneSlowServerAmongMany) {
  Linger linger(microseconds(200));
  for (int reply = 0; reply < 1000; ++reply) {
    linger.OnQueueing(milliseconds(reply % 20 == 0 ? 100 : 0));
  }
  EXPECT_LE(linger.Next(100, 100).limit, microseconds(15));
}

TEST(Linger, IsOffWithACapOfZero) { EXPECT_EQ(Linger({}).Next(100, 100).completions, 1); }

}  // namespace
}  // namespace carpool
