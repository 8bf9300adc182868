#include "tests/routes/route_test.h"

namespace carpool {
namespace {

class MarkerRouteTest : public RouteTest {
 protected:
  MarkerRouteTest() {
    Configure("", "{pool: a, markers: b}");
    Build(*topology_->graph->roots[0]->children[1].route, 1);
  }
};

TEST_F(MarkerRouteTest, AMarkerLivesBriefly) {
  Set();
  ASSERT_EQ(first_.asked(), "set k 0 60 3");
  first_.Ok();
}

TEST_F(MarkerRouteTest, WhenNobodyKnowsTheMarkerStands) {
  Get();
  first_.Fail();
  EXPECT_EQ(reply(), "1");
  Get();
  first_.Miss();
  EXPECT_EQ(reply(), "miss");
}

}  // namespace
}  // namespace carpool
