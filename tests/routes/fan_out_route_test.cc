#include "tests/routes/route_test.h"

namespace carpool {
namespace {

class FanOutRouteTest : public RouteTest {
 protected:
  void Replying(const std::string& reply) {
    BuildPool("{type: fan_out, children: [a, b, c], reply: " + reply + "}", 3);
  }
};

TEST_F(FanOutRouteTest, TheWorstReplyWaitsForAll) {
  Replying("worst");
  Get();
  first_.Hit("v");
  second_.Miss();
  EXPECT_EQ(reply(), "");
  third_.Hit("v");
  EXPECT_EQ(reply(), "miss");
}

TEST_F(FanOutRouteTest, TheFastestIsNoErrorAndTheClientsNextCommandWaitsForTheRest) {
  Replying("fastest");
  Set();
  first_.Fail();
  EXPECT_EQ(reply(), "");
  third_.Ok();
  EXPECT_EQ(reply(), "ok");
  FakeRoute next;
  reactor_.background.SendInOrder(next, *operation_);
  EXPECT_EQ(next.asked(), "");
  second_.Ok();
  EXPECT_EQ(next.asked(), "set k 0 0 3");
}

TEST_F(FanOutRouteTest, AMajorityNeedsEqualResults) {
  Replying("majority");
  Delete();
  first_.Miss();
  second_.Ok();
  EXPECT_EQ(reply(), "");
  third_.Miss();
  EXPECT_EQ(reply(), "miss");
}

TEST_F(FanOutRouteTest, AChildThatTurnsDownAConfirmedWriteLosesItsValue) {
  Replying("first");
  Send({.command = Command::kAdd}, "new");
  first_.Ok();
  EXPECT_EQ(reply(), "ok");
  second_.Answer({.status = Status::kNotStored});
  third_.Ok();
  first_.Hit("new");
  second_.Hit("old");
  ASSERT_EQ(second_.asked(), "delete k");
  second_.Ok();
}

TEST_F(FanOutRouteTest, ARefusedAddCostsTheHolderNothing) {
  Replying("worst");
  Send({.command = Command::kAdd}, "new");
  first_.Answer({.status = Status::kNotStored});
  second_.Ok();
  third_.Ok();
  EXPECT_EQ(reply(), "not stored");
}

TEST_F(FanOutRouteTest, ASwapThatOneChildTakesIsCopiedToTheOthers) {
  Replying("fastest");
  Send({.command = Command::kCas, .cas = 7}, "new");
  first_.Exists();
  second_.Ok();
  third_.Miss();
  for (FakeRoute* child : {&first_, &third_}) {
    ASSERT_EQ(child->asked(), "ms k 3 F0 T0");
    child->Ok();
  }
  EXPECT_EQ(reply(), "ok");
}

}  // namespace
}  // namespace carpool
