// Counts a client's finished operation as memcached would.
#pragma once

#include "protocol/binary_header.h"
#include "proxy/core/counters.h"
#include "proxy/core/operation.h"

namespace carpool {

void RecordStats(const Operation& operation, Counters& counters);

// As the client knows it, not as it was sent on.
inline Command CommandAsSent(const Request& request) {
  return IsBinary(request) ? BinaryHeader(request.opaque).verb().command.value_or(request.command)
                           : request.command;
}

// From when it was read until `now`, when its reply is written. The routes that it took must still
// stand.
inline void RecordLatency(const Operation& operation, Instant now) {
  if (operation.entry.pool != nullptr)
    operation.entry.pool->AddLatency(now - operation.entry.arrived);
}

// Counts it towards its pool, while the routes that it took still stand.
inline void RecordPoolStats(const Operation& operation) {
  PoolCounters* pool = operation.entry.pool;
  if (pool == nullptr || operation.entry.reply) return;
  const Command command = CommandAsSent(operation.request);
  pool->Add(Nth(PoolCounter::kRequests, command));
  if (operation.outcome.status == Status::kError) {
    pool->Add(Nth(PoolCounter::kErrors, command));
  } else if (IsRetrieval(command) || command == Command::kMetaGet) {
    pool->Add(operation.ok() ? PoolCounter::kHits : PoolCounter::kMisses);
  }
}

}  // namespace carpool
