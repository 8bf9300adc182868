#include "tests/routes/route_test.h"

namespace carpool {
namespace {

class ShardRouteTest : public RouteTest {
 protected:
  ShardRouteTest() { BuildPool("{servers: 10.0.0.9}", 1); }
};

TEST_F(ShardRouteTest, AFailedReadIsTriedOnceMore) {
  Get();
  first_.Fail();
  ASSERT_EQ(first_.asked(), "get k");
  first_.Fail();
  EXPECT_EQ(reply(), "SERVER_ERROR server timed out");
}

TEST_F(ShardRouteTest, AFailedWriteIsNot) {
  Set();
  first_.Fail();
  EXPECT_EQ(reply(), "SERVER_ERROR server timed out");
}

TEST_F(ShardRouteTest, NorIsAReadOfAServerThatIsDown) {
  Get();
  first_.availability = {};
  first_.Fail();
  EXPECT_EQ(reply(), "SERVER_ERROR server timed out");
}

}  // namespace
}  // namespace carpool
