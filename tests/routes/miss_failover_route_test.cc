#include "tests/routes/route_test.h"

namespace carpool {
namespace {

class MissFailoverRouteTest : public RouteTest {
 protected:
  void With(const std::string& keys) {
    BuildPool("{type: miss_failover, children: [a, b], " + keys + "}", 2);
  }
};

TEST_F(MissFailoverRouteTest, AReadGoesOnAfterAMissAndPrefersThatToAnError) {
  With("");
  Get();
  first_.Miss();
  second_.Hit("v");
  EXPECT_EQ(reply(), "v");
  Get();
  first_.Miss();
  second_.Fail();
  EXPECT_EQ(reply(), "miss");
}

TEST_F(MissFailoverRouteTest, NoOldValueStaysBehindAWriteOrADelete) {
  With("");
  Set();
  first_.Ok();
  ASSERT_EQ(second_.asked(), "delete k");
  second_.Ok();
  EXPECT_EQ(reply(), "ok");
  Delete();
  first_.Ok();
  EXPECT_EQ(reply(), "");
  second_.Miss();
  EXPECT_EQ(reply(), "ok");
}

TEST_F(MissFailoverRouteTest, ARefillThatRacedADeleteIsTakenBack) {
  With("refill_ttl: 30");
  Get();
  first_.Miss();
  second_.Hit("v");
  EXPECT_EQ(reply(), "v");
  ASSERT_EQ(first_.asked(), "ms k 1 F0 T30 ME");
  first_.Ok();
  second_.Miss();
  ASSERT_EQ(first_.asked(), "delete k");
  first_.Ok();
}

}  // namespace
}  // namespace carpool
