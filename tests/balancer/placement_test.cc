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
std::vector<std::string> Replicas(const Members& members, const PlacementScheme& scheme = {}) {
  const Placement placement(members, scheme);
  std::vector<std::string> homes;
  for (int i = 1; i <= 100'000; ++i) {
    const std::string key = "k" + std::to_string(i);
    homes.push_back(members.at(placement.Pick(key, Hash(key))).name);
  }
  return homes;
}

// The number of the server of each of the first keys.
std::string Digits(const std::vector<std::string>& homes, size_t keys) {
  std::string digits;
  for (size_t i = 0; i < keys; ++i) digits += homes[i][5];
  return digits;
}

TEST(Placement, IsWithinATenthOfEven) {
  for (const int count : {1, 2, 3, 10, 17}) {
    const std::vector<std::string> homes = Replicas(Servers(count));
    for (const Placement::Member& member : Servers(count)) {
      EXPECT_NEAR(std::ranges::count(homes, member.name) * count, 100'000, 10'000);
    }
  }
}

TEST(Placement, FollowsWeights) {
  const std::vector<std::string> homes = Replicas({{"a", 1}, {"b", 1}, {"c", 3}, {"d", 5}});
  EXPECT_NEAR(std::ranges::count(homes, "a"), 10'000, 1000);
  EXPECT_NEAR(std::ranges::count(homes, "c"), 30'000, 1000);
  EXPECT_NEAR(std::ranges::count(homes, "d"), 50'000, 1000);
}

TEST(Placement, RemovingAnyServerMovesOnlyItsKeys) {
  Members all = Servers(10);
  all[3].weight = 2;
  const std::vector<std::string> before = Replicas(all);
  for (const Placement::Member& removed : all) {
    Members rest = all;
    std::erase(rest, removed);
    const std::vector<std::string> after = Replicas(rest);
    for (size_t i = 0; i < before.size(); ++i) {
      ASSERT_EQ(before[i] != after[i], before[i] == removed.name);
    }
  }
}

TEST(Placement, IgnoresTheOrderOfTheList) {
  Members reversed = Servers(5);
  std::ranges::reverse(reversed);
  EXPECT_TRUE(Replicas(reversed) == Replicas(Servers(5)));
}

// A change here would cool every cache at an upgrade.
TEST(Placement, NeverChanges) {
  EXPECT_EQ(Digits(Replicas(Servers(9)), 30), "134119348582176322431462732587");
}

// As observed behind the proxy of memcached 1.6.45, in a pool with its default settings.
TEST(Placement, JumpsAsTheMemcachedProxyDoes) {
  EXPECT_EQ(Digits(Replicas(Servers(9), {Distribution::kJump}), 40),
            "3357514259212871957726327496685824563393");
  EXPECT_EQ(Digits(Replicas(Servers(3), {Distribution::kJump}), 40),
            "3332111232212311113323321221131221223323");
}

TEST(Placement, TreatsAMemberWithoutWeightAsNotListed) {
  Members idle = Servers(5);
  idle[0].weight = 0;
  const Members rest(idle.begin() + 1, idle.end());
  for (size_t i = 0; i < kDistributionNames.size(); ++i) {
    const PlacementScheme scheme{static_cast<Distribution>(i)};
    EXPECT_TRUE(Replicas(idle, scheme) == Replicas(rest, scheme)) << kDistributionNames[i];
  }
}

TEST(Placement, HashesOnlyATagThatIsClosedAndNotEmpty) {
  const Placement plain(Servers(50));
  const Placement tagged(Servers(50), {.hash_tag = "{}"});
  const std::vector<std::pair<std::string, std::string>> hashed_parts = {
      {"a{b}c{d}", "b"}, {"}{{b}", "{b"}, {"a{}{b}", "a{}{b}"}, {"a{b", "a{b"}};
  for (const auto& [key, part] : hashed_parts) {
    EXPECT_EQ(tagged.Pick(key, Hash(key)), plain.Pick(part, Hash(part))) << key;
  }
}

}  // namespace
}  // namespace carpool
