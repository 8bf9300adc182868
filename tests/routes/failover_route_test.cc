#include "tests/routes/route_test.h"

namespace carpool {
namespace {

class FailoverRouteTest : public RouteTest {
 protected:
  FailoverRouteTest() { BuildPool("{type: failover, children: [a, b, c]}", 3); }
};

TEST_F(FailoverRouteTest, AMissIsAnAnswer) {
  Get();
  ASSERT_EQ(first_.asked(), "get k");
  first_.Miss();
  EXPECT_EQ(reply(), "miss");
}

TEST_F(FailoverRouteTest, AFailedReadIsTriedOnceOnTheNextChildThatIsUp) {
  second_.availability = {};
  Get();
  ASSERT_EQ(first_.asked(), "get k");
  first_.Fail();
  ASSERT_EQ(third_.asked(), "get k");
  third_.Hit("v");
  EXPECT_EQ(reply(), "v");
  second_.availability = first_.availability;
  Get();
  first_.Fail();
  second_.Fail();
  EXPECT_EQ(reply(), "SERVER_ERROR server timed out");
}

TEST_F(FailoverRouteTest, AWriteIsAnsweredOnlyWhenTheOthersHaveLostTheKey) {
  Set();
  ASSERT_EQ(first_.asked(), "ms k 3 F0 T0 c");
  first_.Ok();
  ASSERT_EQ(second_.asked(), "delete k");
  second_.Miss();
  EXPECT_EQ(reply(), "");
  ASSERT_EQ(third_.asked(), "delete k");
  third_.Ok();
  EXPECT_EQ(reply(), "ok");
}

TEST_F(FailoverRouteTest, AChildThatIsPassedOverLosesTheKeyBeforeAndAfter) {
  first_.availability = {};
  Set();
  ASSERT_EQ(first_.asked(), "delete k");
  first_.Fail();
  ASSERT_EQ(second_.asked(), "ms k 3 F0 T0 c");
  second_.Ok();
  ASSERT_EQ(first_.asked(), "delete k");
  first_.Fail();
  ASSERT_EQ(third_.asked(), "delete k");
  third_.Miss();
  EXPECT_EQ(reply(), "ok");
}

}  // namespace
}  // namespace carpool
