#include "balancer/placement.h"

#include <gtest/gtest.h>

#include <algorithm>

#include "balancer/hash.h"

namespace carpool {
namespace {

using Members = std::vector<Placement::Member>;

Members Servers(int count) {
  Members members;
  for (int i = 1; i <= count; ++i) members.push_back({"cache" + std::to_string(i) + ":11211"});
  return members;
}

// The server of each of the keys k1 to k100000.
std::vector<std::string> Homes(const Members& members) {
  const Placement placement(members);
  std::vector<std::string> homes;
  for (int i = 1; i <= 100'000; ++i) {
    homes.push_back(members.at(placement.Pick(Hash("k" + std::to_string(i)))).name);
  }
  return homes;
}

TEST(Placement, IsWithinATenthOfEven) {
  for (const int count : {1, 2, 3, 10, 17}) {
    const std::vector<std::string> homes = Homes(Servers(count));
    for (const Placement::Member& member : Servers(count)) {
      EXPECT_NEAR(std::ranges::count(homes, member.name) * count, 100'000, 10'000);
    }
  }
}

TEST(Placement, FollowsWeights) {
  const std::vector<std::string> homes = Homes({{"a", 1}, {"b", 1}, {"c", 3}, {"d", 5}});
  EXPECT_NEAR(std::ranges::count(homes, "a"), 10'000, 1000);
  EXPECT_NEAR(std::ranges::count(homes, "c"), 30'000, 1000);
  EXPECT_NEAR(std::ranges::count(homes, "d"), 50'000, 1000);
}

TEST(Placement, RemovingAnyServerMovesOnlyItsKeys) {
  Members all = Servers(10);
  all[3].weight = 2;
  const std::vector<std::string> before = Homes(all);
  for (const Placement::Member& removed : all) {
    Members rest = all;
    std::erase(rest, removed);
    const std::vector<std::string> after = Homes(rest);
    for (size_t i = 0; i < before.size(); ++i) {
      ASSERT_EQ(before[i] != after[i], before[i] == removed.name);
    }
  }
}

TEST(Placement, IgnoresTheOrderOfTheList) {
  Members reversed = Servers(5);
  std::ranges::reverse(reversed);
  EXPECT_TRUE(Homes(reversed) == Homes(Servers(5)));
}

// A change here would cool every cache at an upgrade.
TEST(Placement, NeverChanges) {
  const std::vector<std::string> homes = Homes(Servers(9));
  std::string digits;
  for (size_t i = 0; i < 30; ++i) digits += homes[i][5];
  EXPECT_EQ(digits, "134119348582176322431462732587");
}

}  // namespace
}  // namespace carpool
