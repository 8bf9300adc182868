#include "tests/routes/route_test.h"

namespace carpool {
namespace {

class ErrorFailoverRouteTest : public RouteTest {
 protected:
  void With(const std::string& keys) {
    BuildPool("{type: error_failover, children: [a, b, c], " + keys + "}", 3);
  }
};

TEST_F(ErrorFailoverRouteTest, AReadGoesOnAsFarAsItsTries) {
  With("tries: 2");
  Get();
  first_.Fail();
  second_.Fail();
  EXPECT_EQ(reply(), "SERVER_ERROR server timed out");
}

TEST_F(ErrorFailoverRouteTest, AnErrorThatIsNotListedIsPassedOn) {
  With("errors: {get: down}");
  Get();
  first_.Fail();
  EXPECT_EQ(reply(), "SERVER_ERROR server timed out");
}

TEST_F(ErrorFailoverRouteTest, AWriteIsAnsweredWhenTheUntriedHaveLostTheKey) {
  With("");
  Set();
  first_.Fail();
  second_.Ok();
  EXPECT_EQ(reply(), "");
  ASSERT_EQ(third_.asked(), "delete k");
  third_.Miss();
  EXPECT_EQ(reply(), "ok");
}

TEST_F(ErrorFailoverRouteTest, AnIncrThatMayHaveBeenAppliedIsNotRepeated) {
  With("");
  Send({.command = Command::kIncr});
  first_.Fail();
  for (FakeRoute* child : {&second_, &third_}) {
    ASSERT_EQ(child->asked(), "delete k");
    child->Miss();
  }
  EXPECT_EQ(reply(), "SERVER_ERROR server timed out");
}

}  // namespace
}  // namespace carpool
