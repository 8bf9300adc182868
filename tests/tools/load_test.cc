#include <gtest/gtest.h>

#include <algorithm>

#include "tools/load/results.h"
#include "tools/load/workload.h"

namespace carpool {
namespace {

using std::chrono::microseconds;

TEST(Histogram, GivesPercentilesToOnePartIn64) {
  Histogram histogram;
  for (int i = 1; i <= 10'000; ++i) histogram.Record(microseconds(i));
  for (const double fraction : {0.001, 0.5, 0.99}) {
    EXPECT_NEAR(histogram.Percentile(fraction).count(), fraction * 1e7, fraction * 1e7 / 64);
  }
  EXPECT_EQ(histogram.Percentile(1), microseconds(10'000));
}

TEST(Dataset, DrawsKeysByZipfsLaw) {
  Dataset data({.zipf = 1, .keys = 100}, /*seed=*/1);
  std::vector<int> draws(100);
  for (int i = 0; i < 518'700; ++i) ++draws.at(data.DrawKey());  // 100,000 times the sum of 1/n
  std::ranges::sort(draws, std::greater());
  for (const int rank : {1, 2, 10}) EXPECT_NEAR(draws[rank - 1] * rank, 100'000, 3000);
}

}  // namespace
}  // namespace carpool
