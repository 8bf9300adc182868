#include "tests/routes/route_test.h"

namespace carpool {
namespace {

class EjectRouteTest : public RouteTest {
 protected:
  EjectRouteTest() {
    BuildPool("{servers: [10.0.0.8, 10.0.0.9], auto_eject: true}", 2);
    home_ = topology_->pools[0].placement->Pick("k", Hash("k"));
  }

  void SetHome(bool up) {
    RoutingTable table{topology_, std::vector<ServerStatus>(2, {.up = true})};
    table.servers[home_] = {.up = up, .outages = 1};
    route_->Observe(table);
  }

  size_t home_;
};

TEST_F(EjectRouteTest, AValueAwayFromHomeLivesBrieflyAndNeitherPlaceKeepsAnOldOne) {
  FakeRoute& home = fakes_[home_];
  FakeRoute& other = fakes_[1 - home_];
  SetHome(/*up=*/false);
  Set();
  ASSERT_EQ(other.asked(), "set k 0 60 3");
  other.Ok();
  ASSERT_EQ(home.asked(), "delete k");
  home.Fail();
  EXPECT_EQ(reply(), "ok");

  SetHome(/*up=*/true);
  Set();
  ASSERT_EQ(home.asked(), "set k 0 0 3");
  home.Ok();
  ASSERT_EQ(other.asked(), "delete k");
  other.Ok();
  EXPECT_EQ(reply(), "ok");
}

}  // namespace
}  // namespace carpool
