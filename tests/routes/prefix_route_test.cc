#include "tests/routes/route_test.h"

namespace carpool {
namespace {

class PrefixRouteTest : public RouteTest {
 protected:
  PrefixRouteTest() {
    Configure("", "{prefix: u, pool: a}, {prefix: us, pool: b}");
    Build(*topology_->graph->roots[0], 2);
  }
};

TEST_F(PrefixRouteTest, TheLongestPrefixWins) {
  Send({.key = "user"});
  ASSERT_EQ(second_.asked(), "get user");
  second_.Miss();
  Send({.key = "up"});
  ASSERT_EQ(first_.asked(), "get up");
  first_.Miss();
}

TEST_F(PrefixRouteTest, AKeyThatMatchesNoneIsAnError) {
  Get();
  EXPECT_EQ(reply(), "SERVER_ERROR no route for key");
}

}  // namespace
}  // namespace carpool
