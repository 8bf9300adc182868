// One reactor's statistics. Only that reactor writes them, so an update is a plain load and store;
// any thread may read them.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <string_view>
#include <vector>

#include "protocol/request.h"

namespace carpool {

enum class Counter : uint8_t {
  kCurrConnections,
  kTotalConnections,
  kRejectedConnections,
  kCmdGet,
  kCmdSet,
  kCmdFlush,
  kCmdTouch,
  kGetHits,
  kGetMisses,
  kDeleteHits,
  kDeleteMisses,
  kIncrHits,
  kIncrMisses,
  kDecrHits,
  kDecrMisses,
  kCasHits,
  kCasMisses,
  kCasBadval,
  kTouchHits,
  kTouchMisses,
  kBytesRead,
  kBytesWritten,
  kCurrRequests,
  kFailedRequests,
  kEvictedClients,
  kBatches,
  kBatchedKeys,
  kCollapsedKeys,
  kRetries,
  kShedRequests,
  kGutterRequests,
  kUpstreamConnects,
  kUpstreamFailures,
  kLeaseGrants,
  kLeaseWaits,
  kLeaseTimeouts,
  kLeaseFills,
  kVoidFills,
  kBroadcastDeletes,
  kUdpKeys,
  kUdpLostKeys,
  kUdpFallbacks,
  kBufferBytes,
  kRefetchedKeys,
  kCmdMeta,
  kCount,
};

inline constexpr auto kCounterNames = std::to_array<std::string_view>(
    {"curr_connections", "total_connections", "rejected_connections",
     "cmd_get",          "cmd_set",           "cmd_flush",
     "cmd_touch",        "get_hits",          "get_misses",
     "delete_hits",      "delete_misses",     "incr_hits",
     "incr_misses",      "decr_hits",         "decr_misses",
     "cas_hits",         "cas_misses",        "cas_badval",
     "touch_hits",       "touch_misses",      "bytes_read",
     "bytes_written",    "curr_requests",     "failed_requests",
     "evicted_clients",  "batches",           "batched_keys",
     "collapsed_keys",   "retries",           "shed_requests",
     "gutter_requests",  "upstream_connects", "upstream_failures",
     "lease_grants",     "lease_waits",       "lease_timeouts",
     "lease_fills",      "void_fills",        "broadcast_deletes",
     "udp_keys",         "udp_lost_keys",     "udp_fallbacks",
     "buffer_bytes",     "refetched_keys",    "cmd_meta"});
static_assert(kCounterNames.size() == static_cast<size_t>(Counter::kCount));

constexpr bool IsGauge(Counter counter) {
  return counter == Counter::kCurrConnections || counter == Counter::kCurrRequests ||
         counter == Counter::kBufferBytes;
}

// Clients' requests count towards the pool that their route names, once for each key.
// NOLINTNEXTLINE(readability-enum-initial-value): a run of counters takes many values.
enum class PoolCounter : uint8_t {
  kHits,
  kMisses,
  kColdHits,  // these three while it is being warmed
  kColdMisses,
  kCopies,
  kRequests,  // these two by command
  kErrors = kRequests + kCommandNames.size(),
  kCount = kErrors + kCommandNames.size(),
};

// Bucket i of a server's latencies takes those under 2^(i + kFirstLatencyBit) ns, and the last all.
inline constexpr int kFirstLatencyBit = 15;
inline constexpr int kLatencyBuckets = 19;

// NOLINTNEXTLINE(readability-enum-initial-value): as above.
enum class ServerCounter : uint8_t {
  kWindowKeys,
  kOpenRequests,  // queued or in flight
  kKeysInFlight,
  kLatencyNanos,
  kLatencies,  // by bucket
  kCount = kLatencies + kLatencyBuckets,
};

// One of the run of counters that begins at `first`.
template <typename Name, typename Index>
constexpr Name Nth(Name first, Index index) {
  return static_cast<Name>(static_cast<size_t>(first) + static_cast<size_t>(index));
}

// Aligned so that no two reactors write to one cache line.
template <typename Name>
class alignas(128) CounterSet {
 public:
  uint64_t Get(Name name) const {
    return values_[static_cast<size_t>(name)].load(std::memory_order_relaxed);
  }
  void Set(Name name, uint64_t value) {
    values_[static_cast<size_t>(name)].store(value, std::memory_order_relaxed);
  }
  void Add(Name name, uint64_t amount = 1) { Set(name, Get(name) + amount); }

 private:
  std::array<std::atomic<uint64_t>, static_cast<size_t>(Name::kCount)> values_{};
};

using Counters = CounterSet<Counter>;
using PoolCounters = CounterSet<PoolCounter>;
using ServerCounters = CounterSet<ServerCounter>;

// The total over all reactors.
template <typename Name>
uint64_t Sum(const std::vector<CounterSet<Name>>& by_reactor, Name name) {
  uint64_t sum = 0;
  for (const CounterSet<Name>& counters : by_reactor) sum += counters.Get(name);
  return sum;
}

}  // namespace carpool
