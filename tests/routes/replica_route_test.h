// A pool of two replicas, of which `first_` is the primary.
#pragma once

#include "tests/routes/route_test.h"

namespace carpool {

class ReplicaRouteTest : public RouteTest {
 protected:
  static constexpr std::string_view kGuard = "ms k 0 F3393940045 T10 ME c";

  ReplicaRouteTest() { BuildPool("{replicas: [a, b]}", 2); }
};

}  // namespace carpool
