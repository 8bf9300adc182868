#include "balancer/shares.h"

#include <gtest/gtest.h>

#include <cmath>

namespace carpool {
namespace {

using Percents = std::vector<double>;

Percents Shares(const std::vector<uint64_t>& bytes, double min_percent = 1,
                const Score& score = PowerScore(1)) {
  Percents percents = ComputeShares(bytes, score, min_percent);
  for (double& share : percents) share = std::round(share * 10'000) / 100;
  return percents;
}

TEST(Shares, FollowMemoryAboveAFloor) {
  EXPECT_EQ(Shares({256, 256}), (Percents{50, 50}));
  EXPECT_EQ(Shares({80, 0}), (Percents{99, 1}));
  EXPECT_EQ(Shares({80, 40}), (Percents{66.67, 33.33}));
}

TEST(Shares, LiftingOneToTheFloorPushesNoOtherUnderIt) {
  EXPECT_EQ(Shares({79, 21, 0}, 20), (Percents{60, 20, 20}));
}

TEST(Shares, AreEqualIfAllAreEmptyOrTheFloorsAddUpToTooMuch) {
  EXPECT_EQ(Shares({0, 0}), (Percents{50, 50}));
  EXPECT_EQ(Shares({90, 1, 1, 1}, 30), (Percents{25, 25, 25, 25}));
  EXPECT_EQ(Shares({}), Percents());
}

TEST(Shares, TakeAnyFunction) {
  EXPECT_EQ(Shares({9, 1}, 1, PowerScore(0.5)), (Percents{75, 25}));
  EXPECT_EQ(Shares({9, 0}, 1, PowerScore(0)), (Percents{50, 50}));
  EXPECT_EQ(Shares({999, 9}, 1, LogScore()), (Percents{75, 25}));
  const auto wild = [](double bytes) { return 1 / (bytes - 1); };
  EXPECT_EQ(Shares({0, 1, 2}, 1, wild), (Percents{1, 1, 98}));
}

}  // namespace
}  // namespace carpool
