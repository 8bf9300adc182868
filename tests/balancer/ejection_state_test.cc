#include "balancer/ejection_state.h"

#include <gtest/gtest.h>

#include <set>

namespace carpool {
namespace {

using std::chrono::seconds;
using Indices = std::set<size_t>;

class EjectionStateTest : public testing::Test {
 protected:
  static constexpr size_t kMembers = 40;

  static std::vector<Placement::Member> Everyone() {
    std::vector<Placement::Member> members(kMembers);
    for (size_t i = 0; i < kMembers; ++i) members[i].name = std::to_string(i);
    return members;
  }
  static EjectionState::Instant At(int second) {
    return EjectionState::Instant(seconds(1000 + second));
  }

  void SetUp() override { ejections.SetTerms({.aftermath = seconds(60)}); }

  void See(size_t member, bool up, int second) {
    healths[member] = {up, healths[member].outages + (up ? 0 : 1)};
    ejections.Observe(healths, At(second));
  }
  EjectionState::View Look(int second) {
    ejections.Review(At(second));
    uint64_t version = 0;
    return *ejections.Poll(version);
  }
  // The members that hold no keys.
  Indices Out(int second) {
    const EjectionState::View view = Look(second);
    Indices out;
    for (size_t i = 0; i < kMembers; ++i) out.insert(i);
    for (uint64_t hash = 0; hash < kMembers; ++hash) out.erase(view.current->Pick(hash));
    return out;
  }

  std::vector<EjectionState::MemberHealth> healths{kMembers};
  EjectionState ejections{
      Everyone(), std::make_shared<Placement>(Everyone(), PlacementScheme{Distribution::kModula})};
};

TEST_F(EjectionStateTest, RemembersEachPlacementForTheAftermathOfItsLastUse) {
  See(1, false, 0);
  See(2, false, 100);
  EXPECT_EQ(Out(100), (Indices{1, 2}));
  See(2, true, 110);
  See(1, true, 120);
  EXPECT_EQ(Out(120), Indices{});
  EXPECT_EQ(Look(169).detours.size(), 2U);
  EXPECT_EQ(Look(170).detours.size(), 1U);
  EXPECT_EQ(Look(180).detours.size(), 0U);
  EXPECT_EQ(Look(180).ejections, 2U);
}

TEST_F(EjectionStateTest, IgnoresOldNews) {
  See(1, false, 0);
  const std::vector<EjectionState::MemberHealth> old = healths;
  See(1, true, 1);
  ejections.Observe(old, At(2));
  EXPECT_EQ(Out(2), Indices{});
}

TEST_F(EjectionStateTest, HoldsOutOnlyAMemberThatWasInService) {
  ejections.SetTerms({.least_absence = seconds(30)});
  See(1, false, 0);
  See(2, false, 1);
  See(1, true, 2);
  See(2, true, 2);
  EXPECT_EQ(Out(30), Indices{2});
  EXPECT_EQ(Out(31), Indices{});
  EXPECT_EQ(Look(90).detours.size(), 1U);
}

TEST_F(EjectionStateTest, TakesOnNoPlacementThatItCouldNotRemember) {
  for (size_t i = 0; i <= EjectionState::kMaxDetours; ++i) See(i, false, 0);
  EXPECT_EQ(Look(59).detours.size(), EjectionState::kMaxDetours);
  EXPECT_EQ(Out(59), Indices{});
  EXPECT_EQ(Out(60).size(), EjectionState::kMaxDetours + 1);
}

}  // namespace
}  // namespace carpool
