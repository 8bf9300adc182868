#include "tests/routes/route_test.h"

namespace carpool {
namespace {

class GutterRouteTest : public RouteTest {
 protected:
  GutterRouteTest() { BuildPool("{servers: 10.0.0.9, gutter: a}", 2); }
};

TEST_F(GutterRouteTest, AFailedReadGoesToTheGutter) {
  Get();
  first_.Fail();
  ASSERT_EQ(second_.asked(), "get k");
  second_.Hit("v");
  EXPECT_EQ(reply(), "v");
}

TEST_F(GutterRouteTest, AChildWithSeveralHomesKeepsItsOwnRetry) {
  first_.availability.homes = 2;
  Get();
  EXPECT_TRUE(first_.front().context.may_retry);
  first_.Fail();
  EXPECT_EQ(reply(), "SERVER_ERROR server timed out");
}

TEST_F(GutterRouteTest, ADivertedWriteLivesBrieflyAndIsThenOwed) {
  first_.availability = {};
  Set(500);
  ASSERT_EQ(second_.asked(), "set k 0 10 3");
  second_.Ok();
  ASSERT_EQ(first_.asked(), "delete k");
  first_.Fail();
  EXPECT_EQ(reply(), "ok");
}

TEST_F(GutterRouteTest, WritesClearTheGutterUntilItCanHoldNothing) {
  first_.availability.up_since = reactor_.loop.now();
  Set();
  first_.Ok();
  ASSERT_EQ(second_.asked(), "delete k");
  second_.Miss();
  Pass(std::chrono::seconds(22));
  Set();
  first_.Ok();
  EXPECT_EQ(reply(), "ok");
}

}  // namespace
}  // namespace carpool
