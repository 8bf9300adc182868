// One reactor's statistics. Only that reactor writes them, so an update is a plain load and store;
// any thread may read them.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <chrono>
#include <cstdint>
#include <string_view>
#include <vector>

#include "protocol/request.h"

namespace carpool {

// Routes register further ones.
enum class Counter : uint8_t {  // NOLINT(readability-enum-initial-value)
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
  kUpstreamConnects,
  kUpstreamFailures,
  kUdpKeys,
  kUdpLostKeys,
  kUdpFallbacks,
  kBufferBytes,
  kRefetchedKeys,
  kCmdMeta,
  kCount = 80,
};

struct CounterInfo {
  const char* stat;
  const char* metric = nullptr;  // without carpool_, and null if there is none
  const char* help = nullptr;

  bool is_gauge() const {
    return metric != nullptr && !std::string_view(metric).ends_with("_total");
  }
};

// By Counter.
const std::vector<CounterInfo>& AllCounters();
// For the initializer of a constant.
Counter RegisterCounter(const CounterInfo& info);

// Bucket i of latencies takes those under 2^(i + kFirstLatencyBit) ns, and the last all.
inline constexpr int kFirstLatencyBit = 15;
inline constexpr int kLatencyBuckets = 19;

// Clients' requests count towards the pool that their route names, once for each key.
// NOLINTNEXTLINE(readability-enum-initial-value): a run of counters takes many values.
enum class PoolCounter : uint8_t {
  kHits,
  kMisses,
  kColdHits,  // these three while it is being warmed
  kColdMisses,
  kCopies,
  kLatencyNanos,
  kLatencies,                                // by bucket
  kRequests = kLatencies + kLatencyBuckets,  // these two by command
  kErrors = kRequests + kCommandNames.size(),
  kCount = kErrors + kCommandNames.size(),
};

// NOLINTNEXTLINE(readability-enum-initial-value): as above.
enum class ServerCounter : uint8_t {
  kWindowKeys,
  kOpenRequests,  // queued or in flight
  kKeysInFlight,
  kRequests,  // keys, as those of a pool
  kErrors,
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
  void AddLatency(std::chrono::nanoseconds latency) {
    const auto nanos = static_cast<uint64_t>(latency.count());
    Add(Nth(Name::kLatencies,
            std::min<int>(std::bit_width(nanos >> kFirstLatencyBit), kLatencyBuckets - 1)));
    Add(Name::kLatencyNanos, nanos);
  }

 private:
  std::array<std::atomic<uint64_t>, static_cast<size_t>(Name::kCount)> values_{};
};

using Counters = CounterSet<Counter>;
using PoolCounters = CounterSet<PoolCounter>;
using ServerCounters = CounterSet<ServerCounter>;

// The total, over all reactors, of the `count` counters that begin at `first`.
template <typename Name>
uint64_t Sum(const std::vector<CounterSet<Name>>& by_reactor, Name first, size_t count = 1) {
  uint64_t sum = 0;
  for (const CounterSet<Name>& counters : by_reactor) {
    for (size_t i = 0; i < count; ++i) sum += counters.Get(Nth(first, i));
  }
  return sum;
}

}  // namespace carpool
