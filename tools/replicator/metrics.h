// The replicator's Prometheus metrics. The loop's thread sets them, and any thread may render them.
#pragma once

#include <prometheus/counter.h>
#include <prometheus/histogram.h>
#include <prometheus/registry.h>

#include <cstdint>
#include <mutex>
#include <string>
#include <vector>

namespace carpool::replicator {

enum class Event : uint8_t {
  kChangeSeen,
  kItemSent,
  kItemCopied,
  kLineLost,
  kScanStarted,
  kQueueOverflowed,
  kSkippedNotNewer,
  kSkippedTooLarge,
  kSkippedNoMemory,
  kSkippedMarked,
  kSkippedKey,
  kSkippedDelete,
};

struct PeerReport {
  std::string address;
  bool up = false;
  bool catching_up = false;
  uint64_t queued_keys = 0;
  double queue_age_seconds = 0;
};

struct Report {
  bool memcached_up = false;
  bool bootstrapped = false;
  std::vector<PeerReport> peers;
};

class Metrics {
 public:
  Metrics();

  void Count(Event event, uint64_t times = 1);
  uint64_t Total(Event event) const;
  void ObserveLag(double seconds);
  void Publish(const Report& report);

  // In Prometheus's text format.
  std::string Render() const;

 private:
  prometheus::Registry registry_;
  std::vector<prometheus::Counter*> counters_;
  prometheus::Histogram* lag_ = nullptr;
  mutable std::mutex mutex_;
  Report report_;  // under the mutex
};

}  // namespace carpool::replicator
