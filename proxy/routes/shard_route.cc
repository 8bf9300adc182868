#include "proxy/routes/shard_route.h"

#include "proxy/routes/broadcast.h"

namespace carpool {

void ShardRoute::Send(Operation& operation) {
  if (IsRead(operation.request)) {
    if (std::exchange(operation.origin.may_retry, false)) operation.Then(*this);
  } else if (operation.request.command == Command::kFlushAll) {
    return Broadcast(workshop_.operations, operation, {servers_.begin(), servers_.end()},
                     Quorum::kAll)
        .Start();
  } else {
    // If only the client waits for it, this is the write's one step.
    operation.origin.in_wire_order = operation.depth() == 1;
  }
  Home(operation).Send(operation);
}

void ShardRoute::OnDone(Operation& operation, uint32_t /*note*/) {
  if (!operation.worth_retrying() || operation.attempt.failure == Failure::kOverloaded ||
      !Home(operation).upstream().up()) {
    return operation.Finish();
  }
  workshop_.counters.Add(Counter::kRetries);
  operation.Rewind();
  Home(operation).Send(operation);
}

}  // namespace carpool
