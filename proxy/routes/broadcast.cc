#include "proxy/routes/broadcast.h"

#include <algorithm>

namespace carpool {

Job Broadcast(OperationPool& pool, Operation& operation, std::vector<Route*> routes,
              Quorum quorum) {
  std::vector<OperationPtr> copies;
  Join join;
  for (Route* route : routes) {
    copies.push_back(pool.Spawn(operation, operation.request));
    join.Send(*route, *copies.back());
  }
  co_await join;
  // One success decides for a quorum of one, and one failure for a quorum of all.
  // A server that refuses is owed nothing, and so keeps its values.
  auto decisive = std::ranges::find(copies, true, &Operation::refused);
  if (decisive == copies.end())
    decisive = std::ranges::find(copies, quorum == Quorum::kOne, &Operation::ok);
  operation.FinishAs(decisive == copies.end() ? *copies.front() : **decisive);
}

}  // namespace carpool
