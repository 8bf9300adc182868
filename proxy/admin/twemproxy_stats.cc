#include "proxy/admin/twemproxy_stats.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "proxy/runtime/version.h"

namespace carpool {
namespace {

using OrderedJson = nlohmann::ordered_json;

template <typename Name>
uint64_t SumOfRun(const std::vector<CounterSet<Name>>& counters, Name first, size_t count) {
  uint64_t sum = 0;
  for (size_t i = 0; i < count; ++i) sum += Sum(counters, Nth(first, i));
  return sum;
}

int64_t UnixMicros(const std::optional<Instant>& instant, const StatsFacts& facts) {
  if (!instant) return 0;
  return (facts.wall_now - (facts.now - *instant)).time_since_epoch() /
         std::chrono::microseconds(1);
}

OrderedJson ServerStats(const Topology::Server& server, const ServerStatus& status,
                        int64_t ejected_at) {
  const uint64_t responses = SumOfRun(*server.counters, ServerCounter::kLatencies, kLatencyBuckets);
  const uint64_t open = Sum(*server.counters, ServerCounter::kOpenRequests);
  const uint64_t in_flight = std::min(open, Sum(*server.counters, ServerCounter::kKeysInFlight));
  return {{"server_eof", 0},
          {"server_err", status.outages},
          {"server_timedout", 0},
          // Monitors take a server without connections to be dead.
          {"server_connections", status.up ? 1 : 0},
          {"server_ejected_at", ejected_at},
          // Without the open ones, which may fail: a counter must never fall.
          {"requests", responses},
          {"request_bytes", 0},
          {"responses", responses},
          {"response_bytes", 0},
          {"in_queue", open - in_flight},
          {"in_queue_bytes", 0},
          {"out_queue", in_flight},
          {"out_queue_bytes", 0}};
}

OrderedJson PoolStats(const RoutingTable& table, const Topology::Pool& pool, uint64_t clients,
                      const StatsFacts& facts) {
  uint64_t version = 0;
  const auto view = pool.ejections == nullptr ? nullptr : pool.ejections->Poll(version);
  OrderedJson stats = {
      {"client_eof", 0},
      {"client_err", 0},
      {"client_connections", clients},
      {"server_ejects", view == nullptr ? 0 : view->ejections},
      {"forward_error", SumOfRun(*pool.counters, PoolCounter::kErrors, kCommandNames.size())},
      {"fragments", 0}};
  for (size_t i = 0; i < pool.servers.size(); ++i) {
    const size_t server = pool.servers[i];
    stats[pool.members[i].name] =
        ServerStats(table.topology->servers[server], table.servers[server],
                    view == nullptr ? 0 : UnixMicros(view->last_ejected[i], facts));
  }
  return stats;
}

}  // namespace

std::string TwemproxyStats(const SharedState& shared, const RoutingTable& table,
                           const StatsFacts& facts) {
  constexpr std::chrono::seconds kSecond(1);
  const uint64_t clients = shared.Total(Counter::kCurrConnections);
  OrderedJson stats = {{"service", "nutcracker"},
                       {"source", facts.host},
                       {"version", "0.5.0-carpool-" + std::string(kRelease)},
                       {"uptime", (facts.now - facts.started) / kSecond},
                       {"timestamp", facts.wall_now.time_since_epoch() / kSecond},
                       {"total_connections", shared.Total(Counter::kTotalConnections)},
                       {"curr_connections", clients}};
  const Topology& topology = *table.topology;
  for (size_t i = 0; i < topology.pools.size(); ++i) {
    // Clients are not counted by listener.
    stats[topology.config.pools[i].name] =
        PoolStats(table, topology.pools[i], topology.pools.size() == 1 ? clients : 0, facts);
  }
  return stats.dump(-1, ' ', false, OrderedJson::error_handler_t::replace) + "\n";
}

}  // namespace carpool
