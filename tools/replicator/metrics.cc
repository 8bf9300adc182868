#include "tools/replicator/metrics.h"

#include <prometheus/gauge.h>
#include <prometheus/text_serializer.h>

#include <array>

namespace carpool::replicator {
namespace {

struct CounterName {
  const char* name;
  const char* help;
  const char* reason = nullptr;
};

constexpr const char* kSkippedHelp = "Items that were not copied, by reason.";

// In the order of Event.
constexpr auto kCounterNames = std::to_array<CounterName>({
    {"changes_total", "Changes by clients that the watcher reported."},
    {"sent_total", "Items and deletes that peers confirmed."},
    {"copied_total", "Items and deletes from peers that this node took."},
    {"lost_lines_total", "Log lines that memcached dropped or skipped."},
    {"scans_total", "Scans begun, for a bootstrap or to catch up."},
    {"queue_overflows_total", "Times that a peer's queue was given up for a scan."},
    {"skipped_total", kSkippedHelp, "not_newer"},
    {"skipped_total", kSkippedHelp, "too_large"},
    {"skipped_total", kSkippedHelp, "no_memory"},
    {"skipped_total", kSkippedHelp, "marked"},
    {"skipped_total", kSkippedHelp, "unspellable_key"},
    {"skipped_total", kSkippedHelp, "delete_overflow"},
});
static_assert(kCounterNames.size() == static_cast<size_t>(Event::kSkippedDelete) + 1);

template <typename Metric>
prometheus::Family<Metric>& AddFamily(prometheus::Registry& registry,
                                      prometheus::detail::Builder<Metric> builder,
                                      const std::string& name, const std::string& help) {
  return builder.Name("carpool_replicator_" + name).Help(help).Register(registry);
}

prometheus::Family<prometheus::Gauge>& AddGauges(prometheus::Registry& registry,
                                                 const std::string& name, const std::string& help) {
  return AddFamily(registry, prometheus::BuildGauge(), name, help);
}

std::vector<prometheus::MetricFamily> Collect(const Report& report) {
  prometheus::Registry registry;
  AddGauges(registry, "memcached_up", "Whether it follows its memcached.")
      .Add({}, report.memcached_up ? 1 : 0);
  AddGauges(registry, "bootstrapped", "Whether it has copied from every peer that it could reach.")
      .Add({}, report.bootstrapped ? 1 : 0);
  AddGauges(registry, "peers", "Nodes that were discovered, other than its own.")
      .Add({}, static_cast<double>(report.peers.size()));
  auto& up = AddGauges(registry, "peer_up", "Whether changes flow to the peer.");
  auto& behind = AddGauges(registry, "peer_catching_up", "Whether it is owed the keys of a scan.");
  auto& keys = AddGauges(registry, "queue_keys", "Changed keys that the peer has not confirmed.");
  auto& age = AddGauges(registry, "queue_age_seconds", "How long the oldest of them has waited.");
  for (const PeerReport& peer : report.peers) {
    const prometheus::Labels labels = {{"peer", peer.address}};
    up.Add(labels).Set(peer.up ? 1 : 0);
    behind.Add(labels).Set(peer.catching_up ? 1 : 0);
    keys.Add(labels).Set(static_cast<double>(peer.queued_keys));
    age.Add(labels).Set(peer.queue_age_seconds);
  }
  return registry.Collect();
}

}  // namespace

Metrics::Metrics() {
  for (const auto& [name, help, reason] : kCounterNames) {
    prometheus::Labels labels;
    if (reason != nullptr) labels["reason"] = reason;
    counters_.push_back(&AddFamily(registry_, prometheus::BuildCounter(), name, help).Add(labels));
  }
  const prometheus::Histogram::BucketBoundaries bounds = {0.001, 0.0025, 0.005, 0.01, 0.025, 0.05,
                                                          0.1,   0.25,   1,     10,   60};
  lag_ = &AddFamily(registry_, prometheus::BuildHistogram(), "lag_seconds",
                    "From a client's change here until a peer confirmed it.")
              .Add({}, bounds);
}

void Metrics::Count(Event event, uint64_t times) {
  counters_[static_cast<size_t>(event)]->Increment(static_cast<double>(times));
}

uint64_t Metrics::Total(Event event) const {
  return static_cast<uint64_t>(counters_[static_cast<size_t>(event)]->Value());
}

void Metrics::ObserveLag(double seconds) { lag_->Observe(seconds); }

void Metrics::Publish(const Report& report) {
  const std::scoped_lock lock(mutex_);
  report_ = report;
}

std::string Metrics::Render() const {
  std::unique_lock lock(mutex_);
  const Report report = report_;
  lock.unlock();
  const prometheus::TextSerializer serializer;
  return serializer.Serialize(Collect(report)) + serializer.Serialize(registry_.Collect());
}

}  // namespace carpool::replicator
