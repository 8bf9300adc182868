#include "proxy/reactor/report.h"

#include <fmt/core.h>

#include <algorithm>

#include "proxy/reactor/mcrouter_report.h"
#include "proxy/runtime/machine.h"
#include "proxy/runtime/version.h"

namespace carpool {
namespace {

template <typename Value>
void Stat(std::string& lines, std::string_view name, const Value& value) {
  lines += fmt::format("STAT {} {}\r\n", name, value);
}

// The counters themselves run on, since the metrics must never fall.
std::string ResetGeneral(SharedState& shared) {
  for (size_t i = 0; i < AllCounters().size(); ++i) {
    if (!AllCounters()[i].is_gauge()) shared.at_reset[i] = shared.Total(static_cast<Counter>(i));
  }
  return "";
}

std::string General(const SharedState& shared, const RoutingTable& table, const ProcessFacts& facts,
                    int64_t unix_now) {
  std::string lines;
  Stat(lines, "pid", facts.pid);
  Stat(lines, "uptime", unix_now - facts.started_unix);
  Stat(lines, "time", unix_now);
  Stat(lines, "version", kProtocolVersion);
  Stat(lines, "pointer_size", 8 * sizeof(void*));
  const double user_seconds = UserCpuSeconds();
  Stat(lines, "rusage_user", fmt::format("{:.6f}", user_seconds));
  Stat(lines, "rusage_system", fmt::format("{:.6f}", std::max(0.0, CpuSeconds() - user_seconds)));
  Stat(lines, "accepting_conns",
       shared.Total(Counter::kCurrConnections) < facts.max_connections ? 1 : 0);
  Stat(lines, "threads", shared.reactors.size());
  Stat(lines, "max_connections", facts.max_connections);
  for (size_t i = 0; i < AllCounters().size(); ++i) {
    const uint64_t total = shared.Total(static_cast<Counter>(i));
    Stat(lines, AllCounters()[i].stat, total - std::min(total, shared.at_reset[i].load()));
  }
  for (size_t i = 0; i < kUsageNames.size(); ++i) {
    uint64_t sum = 0;
    for (const ServerStatus& server : table.servers) sum += server.usage[i];
    Stat(lines, kUsageNames[i], sum);
  }
  return lines;
}

std::string Settings(const SharedState& shared, const RoutingTable& table,
                     const ProcessFacts& facts) {
  const Config& config = table.topology->config;
  size_t item_bytes = config.max_value_bytes;
  for (const ServerStatus& server : table.servers) {
    if (server.traits.item_bytes != 0) item_bytes = std::min(item_bytes, server.traits.item_bytes);
  }
  std::string lines;
  Stat(lines, "maxconns", facts.max_connections);
  Stat(lines, "num_threads", shared.reactors.size());
  Stat(lines, "item_size_max", item_bytes);
  Stat(lines, "flush_enabled", config.allow_flush ? "yes" : "no");
  return lines;
}

std::string Servers(const RoutingTable& table) {
  std::string lines;
  for (size_t i = 0; i < table.servers.size(); ++i) {
    std::string id = table.topology->servers[i].id;
    std::ranges::replace(id, ' ', '_');
    const ServerStatus& status = table.servers[i];
    Stat(lines, id + ":up", status.up ? 1 : 0);
    Stat(lines, id + ":surveyed", status.traits.surveyed ? 1 : 0);
    if (!status.traits.version.empty()) Stat(lines, id + ":version", status.traits.version);
    Stat(lines, id + ":outages", status.outages);
    Stat(lines, id + ":window_keys",
         Sum(*table.topology->servers[i].counters, ServerCounter::kWindowKeys));
    Stat(lines, id + ":owed_keys", status.owed_keys);
    Stat(lines, id + ":keys_in_doubt", status.in_doubt == nullptr ? 0 : status.in_doubt->size());
  }
  return lines;
}

std::string Pools(const RoutingTable& table) {
  std::string lines;
  const Topology& topology = *table.topology;
  for (size_t i = 0; i < topology.pools.size(); ++i) {
    const Topology::Pool& pool = topology.pools[i];
    const std::string& name = topology.config.pools[i].name;
    Stat(lines, name + ":servers", pool.servers.size());
    Stat(lines, name + ":safe", table.pools[i].activity.empty() ? 1 : 0);
    if (topology.config.pools[i].warms()) {
      const uint64_t hits = Sum(*pool.counters, PoolCounter::kColdHits);
      const uint64_t misses = Sum(*pool.counters, PoolCounter::kColdMisses);
      Stat(lines, name + ":cold_hits", hits);
      Stat(lines, name + ":cold_misses", misses);
      Stat(lines, name + ":cold_hit_percent",
           fmt::format("{:.2f}", hits == 0 ? 0 : 100.0 * hits / (hits + misses)));
      Stat(lines, name + ":copies", Sum(*pool.counters, PoolCounter::kCopies));
    }
    for (size_t replica = 0; replica < table.shares[i].size(); ++replica) {
      std::string member =
          replica < pool.servers.size()
              ? topology.servers[pool.servers[replica]].id
              : topology.config.pools[pool.replica_pools[replica - pool.servers.size()]].name;
      std::ranges::replace(member, ' ', '_');
      Stat(lines, fmt::format("{}:{}:percent", name, member),
           fmt::format("{:.2f}", 100 * table.shares[i][replica]));
    }
  }
  return lines;
}

std::string Reactors(const SharedState& shared) {
  std::string lines;
  for (size_t i = 0; i < shared.reactors.size(); ++i) {
    const Counters& counters = shared.reactors[i].counters;
    for (const Counter counter : {Counter::kCurrConnections, Counter::kCmdGet}) {
      Stat(lines, fmt::format("{}:{}", i, AllCounters()[static_cast<size_t>(counter)].stat),
           counters.Get(counter));
    }
  }
  return lines;
}

}  // namespace

std::optional<std::string> Report(std::string_view topic, SharedState& shared,
                                  const RoutingTable& table, const ProcessFacts& facts,
                                  int64_t unix_now) {
  if (table.topology->config.mcrouter != nullptr) {
    if (auto lines = McrouterReport(topic, shared, table, facts, unix_now)) return lines;
  }
  if (topic.empty()) return General(shared, table, facts, unix_now);
  if (topic == "reset") return ResetGeneral(shared);
  if (topic == "settings") return Settings(shared, table, facts);
  if (topic == "servers") return Servers(table);
  if (topic == "pools") return Pools(table);
  if (topic == "reactors") return Reactors(shared);
  if (topic == "items" || topic == "slabs" || topic == "sizes") return "";
  return {};
}

}  // namespace carpool
