#include "proxy/routes/shard_route.h"

#include "proxy/routes/broadcast.h"

namespace carpool {

void ShardRoute::Send(Operation& operation) {
  if (operation.request.command == Command::kFlushAll) {
    return Broadcast(workshop_.operations, operation, {servers_.begin(), servers_.end()},
                     Quorum::kAll)
        .Start();
  }
  // If only the client waits for it, this is its one step.
  operation.origin.in_wire_order = operation.depth() == 1;
  if (IsRead(operation.request) && std::exchange(operation.origin.may_retry, false)) {
    operation.Then(*this);
  }
  Home(operation).Send(operation);
}

void ShardRoute::OnDone(Operation& operation, uint32_t /*note*/) {
  if (!operation.worth_retrying() || operation.refused() ||
      operation.attempt.failure == Failure::kOverloaded || operation.ticket.pinned ||
      !Home(operation).upstream().up()) {
    return operation.Finish();
  }
  workshop_.counters.Add(Counter::kRetries);
  operation.Rewind();
  // It is now behind whatever came after it.
  operation.origin.in_wire_order = false;
  Home(operation).Send(operation);
}

}  // namespace carpool
