#include "tests/routes/route_test.h"

namespace carpool {
namespace {

class LeaseRouteTest : public RouteTest {
 protected:
  LeaseRouteTest() { BuildRoute("{pool: a, leases: true}", 1); }
};

TEST_F(LeaseRouteTest, TheSetAfterAMissIsStoredOverItsLeaseOnly) {
  Get();
  first_.Miss();
  ASSERT_EQ(first_.asked(), "mg k N10 t s f c v");
  first_.Placeholder(7);
  EXPECT_EQ(reply(), "miss");
  Set();
  ASSERT_EQ(first_.asked(), "ms k 3 F0 T0 C7");
  first_.Ok();
  Set();
  ASSERT_EQ(first_.asked(), "set k 0 0 3");
  first_.Ok();
}

TEST_F(LeaseRouteTest, AVoidFillIsRefusedAndLeavesNoOtherValue) {
  Get();
  first_.Miss();
  first_.Placeholder(7);
  Set();
  first_.Exists();
  first_.Hit("other");
  ASSERT_EQ(first_.asked(), "delete k");
  first_.Ok();
  EXPECT_EQ(reply(), "not stored");
}

TEST_F(LeaseRouteTest, AnIncrThatAPlaceholderRefusedIsTriedOnItsFillWithoutCasValues) {
  Send({.command = Command::kIncr, .delta = 1});
  first_.Answer({.status = Status::kError});
  first_.Hit("1", /*cas=*/0);
  ASSERT_TRUE(first_.asked().starts_with("ma k"));
  first_.Hit("2");
  EXPECT_EQ(reply(), "2");
}

TEST_F(LeaseRouteTest, AReadWaitsForAnothersFill) {
  Get();
  first_.Miss();
  first_.Placeholder(7, "tscZ");
  EXPECT_EQ(reply(), "");
  ASSERT_TRUE(first_.asked().starts_with("gets carpool:unfilled:"));
  first_.Miss();
  ASSERT_EQ(first_.asked(), "");
  Pass(std::chrono::milliseconds(5));
  first_.Hit("v");
  EXPECT_EQ(reply(), "v");
}

TEST_F(LeaseRouteTest, ByKeyAGatWhoseValueGoesUnderItSaysThatItsFillIsComing) {
  BuildRoute("{pool: a, leases: true, lease_scope: key}", 1);
  context_->servers[0] = &second_;
  Send({.command = Command::kGat});
  first_.Hit("v");
  ASSERT_TRUE(first_.asked().starts_with("mg k T0"));
  first_.Miss();
  ASSERT_TRUE(second_.asked().starts_with("ma carpool:lease:crowd:"));
  EXPECT_EQ(reply(), "");
  second_.Ok();
  EXPECT_EQ(reply(), "miss");
}

TEST_F(LeaseRouteTest, ByKeyAVoidStaysForAMissThatCameAfterTheCountsWereRead) {
  BuildRoute("{pool: a, leases: true, lease_scope: key}", 1);
  context_->servers[0] = &second_;
  Set();
  first_.Placeholder(7, "tscZ");
  second_.Miss();
  second_.Hit("1000001");
  second_.Hit("");
  ASSERT_TRUE(second_.asked().starts_with("md carpool:lease:held:"));
  second_.Ok();
  second_.Miss();
  ASSERT_TRUE(second_.asked().starts_with("get carpool:lease:crowd:"));
  second_.Hit("1000001");
  second_.Miss();
  EXPECT_EQ(second_.asked(), "");
  first_.Miss();
  first_.Ok();
  EXPECT_EQ(reply(), "not stored");
}

}  // namespace
}  // namespace carpool
