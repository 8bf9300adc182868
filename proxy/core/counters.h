// One reactor's statistics. Only that reactor writes them, so an update is a plain load and store;
// any thread may read them.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <string_view>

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
     "gutter_requests",  "upstream_connects", "upstream_failures"});
static_assert(kCounterNames.size() == static_cast<size_t>(Counter::kCount));

// Aligned so that no two reactors write to one cache line.
class alignas(128) Counters {
 public:
  uint64_t Get(Counter counter) const {
    return values_[static_cast<size_t>(counter)].load(std::memory_order_relaxed);
  }
  void Set(Counter counter, uint64_t value) {
    values_[static_cast<size_t>(counter)].store(value, std::memory_order_relaxed);
  }
  void Add(Counter counter, uint64_t amount = 1) { Set(counter, Get(counter) + amount); }

 private:
  std::array<std::atomic<uint64_t>, kCounterNames.size()> values_{};
};

}  // namespace carpool
