#include "tests/routes/route_test.h"

namespace carpool {
namespace {

class ReplicaRouteTest : public RouteTest {
 protected:
  ReplicaRouteTest() { BuildPool("{replicas: [a, b]}", 2); }
};

TEST_F(ReplicaRouteTest, AFailedReadGoesToAnotherReplica) {
  Get();
  second_.Fail();
  ASSERT_EQ(first_.asked(), "get k");
  first_.Hit("v");
  EXPECT_EQ(reply(), "v");
}

TEST_F(ReplicaRouteTest, ACasValueComesFromThePrimary) {
  Send({.command = Command::kGets});
  ASSERT_EQ(first_.asked(), "gets k");
  first_.Hit("v");
  EXPECT_EQ(reply(), "v");
}

TEST_F(ReplicaRouteTest, ASetIsCopiedAndThenCheckedOnThePrimary) {
  Set();
  first_.Ok(5);
  ASSERT_EQ(second_.asked(), "ms k 3 F0 T0");
  second_.Ok();
  ASSERT_EQ(first_.asked(), "mg k c u");
  first_.Ok(5);
  EXPECT_EQ(reply(), "ok");
}

TEST_F(ReplicaRouteTest, ARacedCopyIsRepairedBySwap) {
  Set();
  first_.Ok(5);
  second_.Ok();
  first_.Ok(6);
  ASSERT_EQ(second_.asked(), "mg k c u");
  second_.Ok(9);
  first_.Hit("newer", 6);
  ASSERT_EQ(second_.asked(), "ms k 5 F0 T100 C9");
  second_.Ok();
  EXPECT_EQ(reply(), "ok");
}

TEST_F(ReplicaRouteTest, WithCacheAsideAFillGoesToTheReplicaThatMissed) {
  BuildPool("{replicas: [a, b], writes: cache_aside}", 2);
  Get();
  second_.Miss();
  Set();
  ASSERT_EQ(second_.asked(), "set k 0 0 3");
  second_.Ok();
  EXPECT_EQ(reply(), "ok");
  Set();
  first_.Ok();
  ASSERT_EQ(second_.asked(), "delete k");
  second_.Ok();
}

}  // namespace
}  // namespace carpool
