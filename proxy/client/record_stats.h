// Counts a client's finished operation as memcached would.
#pragma once

#include "protocol/binary_header.h"
#include "proxy/core/counters.h"
#include "proxy/core/operation.h"

namespace carpool {

void RecordStats(const Operation& operation, Counters& counters);

// Counts it towards its pool, while the routes that it took still stand.
inline void RecordPoolStats(const Operation& operation) {
  PoolCounters* pool = operation.entry.pool;
  if (pool == nullptr || operation.entry.reply) return;
  const Request& request = operation.request;
  Command command = request.command;
  // As the client knows it, not as it was sent on.
  if (IsBinary(request)) command = BinaryHeader(request.opaque).verb().command.value_or(command);
  pool->Add(Nth(PoolCounter::kRequests, command));
  if (operation.outcome.status == Status::kError) {
    pool->Add(Nth(PoolCounter::kErrors, command));
  } else if (IsRetrieval(command) || command == Command::kMetaGet) {
    pool->Add(operation.ok() ? PoolCounter::kHits : PoolCounter::kMisses);
  }
}

}  // namespace carpool
