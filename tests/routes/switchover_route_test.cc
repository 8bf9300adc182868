#include "proxy/routes/replica/switchover_route.h"

#include "tests/routes/route_test.h"

namespace carpool {
namespace {

// The key moves from the first child to the second.
class SwitchoverRouteTest : public RouteTest {
 protected:
  void BuildIn(Migration::Phase phase) {
    Configure("", "{pool: a}");
    route_ = std::make_unique<SwitchoverRoute>(
        *context_, Routes{&first_, &second_}, topology_->config.pools[0],
        std::vector{Migration::Change::kLeaves, Migration::Change::kJoins}, phase);
  }

  void AnswerRenewal() {
    ASSERT_TRUE(first_.asked().starts_with("touch carpool:pool:switch:")) << first_.asked();
    first_.Ok();
  }

  void AnswerCount(uint64_t writes, uint64_t switched) {
    ASSERT_TRUE(first_.asked().starts_with("ma carpool:pool:switch:")) << first_.asked();
    first_.Hit(std::to_string(writes << 32 | switched));
  }

  void ExpectSetByNewPrimary() {
    ASSERT_EQ(second_.front().context.marking, Marking::kBeginBypass);
    second_.Ok();
    ASSERT_EQ(first_.asked(), "delete k");
    first_.Ok();
    ASSERT_EQ(second_.asked(), "ms k 3 F0 T0 c");
    second_.Ok(5);
    first_.Ok();
    second_.Ok();
    EXPECT_EQ(reply(), "ok");
  }
};

TEST_F(SwitchoverRouteTest, AWriteByTheOldPrimaryIsCountedWhileItLasts) {
  BuildIn(Migration::Phase::kCopying);
  Delete();
  AnswerRenewal();
  AnswerCount(1, 0);
  first_.Hit("old");
  ASSERT_EQ(first_.asked(), "md k");
  first_.Ok();
  second_.Ok();
  EXPECT_EQ(reply(), "ok");
  EXPECT_EQ(first_.front().request.delta, -(uint64_t{1} << 32));
  AnswerCount(0, 0);
}

TEST_F(SwitchoverRouteTest, TheCopySendsNoGuardToAnOldShardThatHasJustReturned) {
  BuildIn(Migration::Phase::kCopying);
  first_.availability.complete = false;
  Send(Probe("k"), {}, Purpose::kRestore);
  while (FakeRoute* asked = FirstAsked()) {
    EXPECT_FALSE(asked == &first_ && IsStore(asked->front().request.command));
    asked->Miss();
  }
}

TEST_F(SwitchoverRouteTest, AProxyThatLagsSwitchesAsSoonAsAnotherHas) {
  BuildIn(Migration::Phase::kCopying);
  Set();
  AnswerRenewal();
  AnswerCount(1, 1);
  AnswerCount(0, 1);
  AnswerCount(0, 2);
  ExpectSetByNewPrimary();
  Set();
  ExpectSetByNewPrimary();
}

TEST_F(SwitchoverRouteTest, TheNewPrimaryWaitsForTheOldOnesWrites) {
  BuildIn(Migration::Phase::kHandedOver);
  Set();
  AnswerRenewal();
  AnswerCount(1, 1);
  EXPECT_EQ(second_.asked(), "");
  Pass(std::chrono::milliseconds(2));
  AnswerCount(0, 2);
  ExpectSetByNewPrimary();
}

TEST_F(SwitchoverRouteTest, ButNotForThoseOfAProxyThatHasDied) {
  BuildIn(Migration::Phase::kHandedOver);
  Set();
  AnswerRenewal();
  AnswerCount(1, 1);
  const Instant end = reactor_.loop.now() + topology_->config.pools[0].upstream.timeout;
  while (reactor_.loop.now() < end) {
    ASSERT_EQ(first_.asked(), "");
    Pass(std::chrono::milliseconds(5));
    AnswerCount(1, 2);
  }
  ExpectSetByNewPrimary();
}

}  // namespace
}  // namespace carpool
