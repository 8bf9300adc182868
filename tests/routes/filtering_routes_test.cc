#include "tests/routes/route_test.h"

namespace carpool {
namespace {

class FilteringRouteTest : public RouteTest {
 protected:
  uint64_t Count(std::string_view stat) const {
    const auto found = std::ranges::find(AllCounters(), stat, &CounterInfo::stat);
    return reactor_.counters.Get(static_cast<Counter>(found - AllCounters().begin()));
  }
};

TEST_F(FilteringRouteTest, AShadowIsAskedAfterTheReplyAndComparedWithIt) {
  BuildPool("{type: shadow, children: [a, b]}", 2);
  for (const char* value : {"v", "other"}) {
    Get();
    EXPECT_EQ(second_.asked(), "");
    first_.Hit("v");
    EXPECT_EQ(reply(), "v");
    second_.Hit(value);
  }
  Set();
  first_.Ok();
  second_.Fail();
  EXPECT_EQ(reply(), "ok");
  EXPECT_EQ(Count("shadow_requests"), 3);
  EXPECT_EQ(Count("shadow_mismatches"), 1);
  EXPECT_EQ(Count("shadow_errors"), 1);
}

TEST_F(FilteringRouteTest, ARateLimitIsByCommandAndRefillsWithTime) {
  BuildPool("{type: rate_limit, children: a, limits: {commands: set, rate: 1}}", 1);
  for (int second = 0; second < 2; ++second) {
    Set();
    first_.Ok();
    Set();
    EXPECT_EQ(reply(), "SERVER_ERROR rate limit exceeded");
    Get();
    first_.Miss();
    Pass(std::chrono::seconds(5));
  }
  EXPECT_EQ(Count("rate_limited"), 2);
}

TEST_F(FilteringRouteTest, ABigValuesIndexIsStoredOnlyAfterAllOfItsChunks) {
  BuildPool("{type: big_values, children: a, chunk_bytes: 2}", 1);
  Set();
  first_.Ok();
  ASSERT_TRUE(first_.asked().starts_with("set k:1:"));
  first_.Ok();
  ASSERT_TRUE(first_.asked().starts_with("set k 32768 0 "));
  first_.Ok();
  EXPECT_EQ(reply(), "ok");
  Set();
  first_.Fail();
  first_.Ok();
  ASSERT_EQ(first_.asked(), "delete k");
  first_.Ok();
  EXPECT_EQ(reply(), "SERVER_ERROR server timed out");
}

TEST_F(FilteringRouteTest, ABigAddThatFailsLeavesNoOldValueForAFailoverToReturnTo) {
  BuildPool("{type: big_values, children: a, chunk_bytes: 2}", 1);
  Send({.command = Command::kAdd}, "new");
  first_.Fail();
  first_.Ok();
  ASSERT_EQ(first_.asked(), "delete k");
  first_.Ok();
}

TEST_F(FilteringRouteTest, ABigValueIsJoinedWithoutItsFlag) {
  BuildPool("{type: big_values, children: a}", 1);
  Get();
  first_.Answer({.has_body = true, .flags = 0x8001}, "1-2-9");
  ASSERT_EQ(first_.asked(), "get k:0:9");
  first_.Hit("ab");
  first_.Hit("c");
  EXPECT_EQ(reply(), "abc");
  EXPECT_EQ(operation_->outcome.flags, 1);
}

TEST_F(FilteringRouteTest, AnotherRoutesIndexKeepsItsFlagHoweverLongItHasGrown) {
  BuildPool("{type: big_values, children: a, chunk_bytes: 2}", 1);
  Send({.command = Command::kSet, .flags = 0x8001}, "1-2-9 and more");
  ASSERT_EQ(first_.asked(), "set k 32769 0 14");
  first_.Ok();
}

TEST_F(FilteringRouteTest, ATtlOfZeroCountsAsTheLongest) {
  BuildPool("{type: ttl, children: a, max: 10}", 1);
  Set(0);
  EXPECT_EQ(first_.asked(), "set k 0 10 3");
  first_.Ok();
}

TEST_F(FilteringRouteTest, OnlyOneRoutingPrefixIsStripped) {
  BuildPool("{type: strip_prefix, children: a}", 1);
  Send({.key = "/r/c//img/a/b"});
  ASSERT_EQ(first_.asked(), "get /img/a/b");
  first_.Hit("v");
  EXPECT_EQ(reply(), "v");
}

TEST_F(FilteringRouteTest, FailuresAreHiddenForTheListedCommandsAlone) {
  BuildPool("{type: hide_failures, children: a, commands: delete}", 1);
  Delete();
  first_.Fail();
  EXPECT_EQ(reply(), "miss");
  Set();
  first_.Fail();
  EXPECT_EQ(reply(), "SERVER_ERROR server timed out");
}

TEST_F(FilteringRouteTest, TwoRoutesAnswerWithNoChild) {
  BuildPool("{type: discard}", 0);
  Set();
  EXPECT_EQ(reply(), "not stored");
  BuildPool("{type: error, message: closed}", 0);
  Get();
  EXPECT_EQ(reply(), "SERVER_ERROR closed");
}

}  // namespace
}  // namespace carpool
