#include "tests/routes/route_test.h"

namespace carpool {
namespace {

class WarmUpRouteTest : public RouteTest {
 protected:
  WarmUpRouteTest() { BuildPool("{servers: 10.0.0.9, warm_from: a}", 2); }
};

TEST_F(WarmUpRouteTest, AMissIsCopiedOverAPlaceholderOnly) {
  Get();
  first_.Miss();
  ASSERT_EQ(first_.asked(), "mg k N10 s f c v");
  first_.Placeholder(7);
  ASSERT_EQ(second_.asked(), "mg k v f t s");
  second_.Hit("old");
  ASSERT_EQ(first_.asked(), "ms k 3 F0 T100 C7");
  first_.Exists();
  EXPECT_EQ(reply(), "old");
}

TEST_F(WarmUpRouteTest, ThePlaceholderOfAKeyThatNeitherHasIsRemoved) {
  Get();
  first_.Miss();
  first_.Placeholder(7);
  second_.Miss();
  ASSERT_EQ(first_.asked(), "md k C7");
  first_.Ok();
  EXPECT_EQ(reply(), "miss");
}

TEST_F(WarmUpRouteTest, ADeleteReachesTheWarmChildFirst) {
  Delete();
  ASSERT_EQ(first_.asked(), "");
  second_.Ok();
  ASSERT_EQ(first_.asked(), "delete k");
  first_.Miss();
  EXPECT_EQ(reply(), "ok");
}

}  // namespace
}  // namespace carpool
