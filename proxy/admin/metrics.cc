#include "proxy/admin/metrics.h"

#include <prometheus/metric_family.h>
#include <prometheus/text_serializer.h>

#include <algorithm>
#include <cmath>
#include <limits>

#include "proxy/runtime/log.h"
#include "proxy/runtime/machine.h"
#include "proxy/runtime/version.h"

namespace carpool {
namespace {

using prometheus::MetricType;
using Labels = std::vector<prometheus::ClientMetric::Label>;

class Exposition {
 public:
  // A name that ends in _total is a counter's, and any other a gauge's.
  void Add(const std::string& name, const char* help, double value, Labels labels = {}) {
    prometheus::ClientMetric& metric =
        Append(name, help, name.ends_with("_total") ? MetricType::Counter : MetricType::Gauge,
               std::move(labels));
    metric.counter.value = metric.gauge.value = value;
  }

  prometheus::ClientMetric& Append(const std::string& name, const char* help, MetricType type,
                                   Labels labels) {
    auto family = std::ranges::find(families_, name, &prometheus::MetricFamily::name);
    if (family == families_.end()) family = families_.insert(family, {name, help, type, {}});
    for (auto& label : labels) label.value = AsText(label.value);
    return family->metric.emplace_back(prometheus::ClientMetric{.label = std::move(labels)});
  }

  template <typename Name>
  void AddLatencies(const std::string& name, const char* help,
                    const std::vector<CounterSet<Name>>& counters, const Labels& labels) {
    auto& histogram = Append(name, help, MetricType::Histogram, labels).histogram;
    histogram.sample_sum = Sum(counters, Name::kLatencyNanos) / 1e9;
    for (int i = 0; i < kLatencyBuckets; ++i) {
      histogram.sample_count += Sum(counters, Nth(Name::kLatencies, i));
      histogram.bucket.push_back({histogram.sample_count, std::ldexp(1e-9, i + kFirstLatencyBit)});
    }
    histogram.bucket.back().upper_bound = std::numeric_limits<double>::infinity();
  }

  std::string Render() const { return prometheus::TextSerializer().Serialize(families_); }

 private:
  std::vector<prometheus::MetricFamily> families_;
};

void AddPool(const StatusSnapshot& snapshot, size_t index, Exposition& page) {
  const Topology& topology = *snapshot.table->topology;
  const PoolConfig& config = topology.config.pools[index];
  const auto total = [&](PoolCounter name) { return Sum(*topology.pools[index].counters, name); };
  for (size_t command = 0; command < kCommandNames.size(); ++command) {
    const uint64_t requests = total(Nth(PoolCounter::kRequests, command));
    if (requests == 0 && static_cast<Command>(command) != Command::kGet) continue;
    const Labels labels = {{"pool", config.name}, {"command", std::string(kCommandNames[command])}};
    page.Add("carpool_requests_total", "Clients' requests, one for each key.", requests, labels);
    page.Add("carpool_errors_total", "Those that ended in an error.",
             total(Nth(PoolCounter::kErrors, command)), labels);
  }
  const Labels pool = {{"pool", config.name}};
  page.Add("carpool_hits_total", "Keys that a read found.", total(PoolCounter::kHits), pool);
  page.Add("carpool_misses_total", "Keys that a read did not find.", total(PoolCounter::kMisses),
           pool);
  page.AddLatencies("carpool_request_latency_seconds",
                    "From reading a client's request to writing its reply, for each key.",
                    *topology.pools[index].counters, pool);
  const PoolStatus& status = snapshot.table->pools[index];
  page.Add("carpool_pool_safe",
           "Whether a server can be restarted or the list changed with nothing lost.",
           status.activity.empty() ? 1 : 0, pool);
  page.Add("carpool_pool_keys_left", "Keys that a refill or a migration has yet to handle.",
           status.keys_left, pool);
  page.Add("carpool_pool_keys_handled_total", "Keys that they have handled.", status.keys_done,
           pool);
  if (config.warms()) {
    page.Add("carpool_cold_hits_total", "Keys that a cold pool had itself.",
             total(PoolCounter::kColdHits), pool);
    page.Add("carpool_cold_misses_total", "Keys asked of its warm pool.",
             total(PoolCounter::kColdMisses), pool);
    page.Add("carpool_warm_up_copies_total", "Keys copied from there.", total(PoolCounter::kCopies),
             pool);
  }
  for (const StatusSnapshot::Member& member : snapshot.Members(index)) {
    page.Add("carpool_server_weight_ratio",
             "A shard's share of the keys, or a replica's of the reads.", member.share,
             {{"pool", config.name}, {"server", member.name}});
  }
}

void AddServer(const Topology::Server& server, const ServerStatus& status, Exposition& page) {
  const auto total = [&](ServerCounter name) { return Sum(*server.counters, name); };
  const Labels labels = {{"server", server.id}};
  page.Add("carpool_server_up", "Whether it is in service.", status.up ? 1 : 0, labels);
  page.Add("carpool_server_outages_total", "Times that it went down.", status.outages, labels);
  page.Add("carpool_server_owed_deletes", "Deletes that it has yet to confirm.", status.owed_keys,
           labels);
  page.Add("carpool_server_keys_in_doubt", "Keys that a late write may yet overwrite.",
           status.in_doubt == nullptr ? 0 : status.in_doubt->size(), labels);
  page.Add("carpool_server_window_keys", "Its windows, over all reactors.",
           total(ServerCounter::kWindowKeys), labels);
  page.Add("carpool_server_keys_in_flight", "Keys sent and not yet answered.",
           total(ServerCounter::kKeysInFlight), labels);
  page.Add("carpool_server_queued_requests", "Requests that wait or are in flight.",
           total(ServerCounter::kOpenRequests), labels);
  page.Add("carpool_server_requests_total", "Requests for it, one for each key.",
           total(ServerCounter::kRequests), labels);
  page.Add("carpool_server_errors_total", "Those that it failed or refused.",
           total(ServerCounter::kErrors), labels);
  if (status.last_outage != nullptr) {
    page.Add("carpool_server_last_outage_time_seconds", "When it last went down, in Unix time.",
             status.last_outage->began_unix, labels);
  }
  page.AddLatencies("carpool_server_latency_seconds",
                    "From sending a request or batch to its answer.", *server.counters, labels);
}

}  // namespace

std::string RenderMetrics(const StatusSnapshot& snapshot) {
  Exposition page;
  page.Add("carpool_build_info", "The version and the engine.", 1,
           {{"version", std::string(kRelease)}, {"engine", std::string(snapshot.engine)}});
  page.Add("carpool_reactors", "Threads that serve clients.", snapshot.shared.reactors.size());
  for (size_t i = 0; i < AllCounters().size(); ++i) {
    const CounterInfo& it = AllCounters()[i];
    if (it.metric != nullptr)
      page.Add(std::string("carpool_") + it.metric, it.help,
               snapshot.shared.Total(static_cast<Counter>(i)));
  }
  const Topology& topology = *snapshot.table->topology;
  for (size_t i = 0; i < topology.pools.size(); ++i) AddPool(snapshot, i, page);
  for (size_t i = 0; i < topology.servers.size(); ++i)
    AddServer(topology.servers[i], snapshot.table->servers[i], page);
  page.Add("carpool_dropped_log_lines_total", "Lines that standard error had no room for.",
           DroppedLogLines());
  page.Add("carpool_reload_failed", "Whether the configuration was refused at the last reload.",
           snapshot.shared.config_file == FileState::kRefused ? 1 : 0);
  page.Add("process_resident_memory_bytes", "Resident memory.", ResidentBytes());
  page.Add("carpool_heap_bytes", "Memory allocated and not freed.", HeapBytes());
  page.Add("process_cpu_seconds_total", "User and system time.", CpuSeconds());
  page.Add("process_start_time_seconds", "When it started, in Unix time.", snapshot.started_unix);
  return page.Render();
}

}  // namespace carpool
