// One phase of a load: connects, issues requests until its end, and waits for the last replies.
#pragma once

#include <functional>

#include "proxy/runtime/loop.h"
#include "tools/load/results.h"
#include "tools/load/workload.h"

namespace carpool {

struct Phase {
  Address target;
  Workload workload;
  bool preloads = false;  // stores every key once, however long that takes
  Duration duration{};
  // Requests per second over all connections. With 0, each reply frees the next request.
  double rate = 0;
  Duration timeout{};  // with no reply on any connection
  std::function<void(const Results&)> on_second;
};

Results Run(Loop& loop, const Phase& phase, Dataset& data);

}  // namespace carpool
