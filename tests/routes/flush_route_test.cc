#include "proxy/routing/flush_route.h"

#include "tests/routes/route_test.h"

namespace carpool {
namespace {

class FlushRouteTest : public RouteTest {
 protected:
  FlushRouteTest() { Configure("main: {servers: 10.0.0.9, warm_from: a},", "{pool: main}"); }
};

TEST_F(FlushRouteTest, TheWarmChildGoesFirstAndOneSuccessIsEnough) {
  route_ = std::make_unique<FlushRoute>(*context_, Routes{&first_, &second_},
                                        *topology_->graph->pools.at("main"));
  Send({.command = Command::kFlushAll});
  ASSERT_EQ(first_.asked(), "");
  second_.Fail();
  first_.Ok();
  EXPECT_EQ(reply(), "ok");
  EXPECT_TRUE(operation_->attempt.partial);
}

TEST_F(FlushRouteTest, ReplicasKeepTheMarkThoughAChildHidesThatAServerMissedTheFlush) {
  Configure("main: {replicas: [a, b]},", "{pool: main}");
  route_ = std::make_unique<FlushRoute>(*context_, Routes{&first_, &second_},
                                        *topology_->graph->pools.at("main"));
  Send({.command = Command::kFlushAll});
  second_.Ok();
  first_.Ok();
  second_.front().attempt.partial = true;
  second_.Ok();
  first_.Ok();
  ASSERT_EQ(first_.asked(), "set carpool:flushing 0 600 0");
  second_.Ok();
  first_.Ok();
  EXPECT_EQ(reply(), "ok");
}

TEST_F(FlushRouteTest, EveryShardMustConfirm) {
  route_ = std::make_unique<FlushRoute>(*context_, Routes{&first_, &second_},
                                        *topology_->graph->pools.at("a"));
  Send({.command = Command::kFlushAll});
  first_.Ok();
  second_.Fail();
  EXPECT_EQ(reply(), "SERVER_ERROR server timed out");
}

}  // namespace
}  // namespace carpool
