// A pool of two replicas, of which `first_` is the primary.
#pragma once

#include "tests/routes/route_test.h"

namespace carpool {

class ReplicaRouteTest : public RouteTest {
 protected:
  static constexpr std::string_view kGuard = "ms k 0 F3393940045 T10 ME c";
  static constexpr std::string_view kUnavailable = "SERVER_ERROR server unavailable";

  ReplicaRouteTest() { BuildPool("{replicas: [a, b]}", 2); }

  // Before and after the second replica decides a write that has passed over the first.
  void BeginBypass(Failure of_delete = Failure::kTimeout) {
    ASSERT_EQ(first_.asked(), "") << "the count comes before the delete";
    ASSERT_EQ(second_.front().context.marking, Marking::kBeginBypass);
    second_.Ok();
    ASSERT_EQ(first_.asked(), "delete k");
    first_.Fail(of_delete);
  }
  void EndBypass() {
    ASSERT_EQ(second_.asked(), "") << "no copy may come before the second delete";
    ASSERT_EQ(first_.asked(), "delete k");
    first_.Fail();
    ASSERT_EQ(second_.front().context.marking, Marking::kEndBypass);
    second_.Ok();
  }
};

}  // namespace carpool
