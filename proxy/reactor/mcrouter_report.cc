#include "proxy/reactor/mcrouter_report.h"

#include <fmt/format.h>

#include <algorithm>
#include <set>

#include "balancer/hash.h"
#include "proxy/client/client_context.h"
#include "proxy/config/mcrouter_options.h"
#include "proxy/routing/route_walk.h"
#include "proxy/runtime/log.h"
#include "proxy/runtime/machine.h"
#include "proxy/runtime/version.h"

namespace carpool {
namespace {

std::string McrouterStats(const SharedState& shared, const RoutingTable& table,
                          const ProcessFacts& facts, int64_t unix_now) {
  const Topology& topology = *table.topology;
  const McrouterOptions& options = *topology.config.mcrouter;
  std::string lines;
  const auto add = [&](std::string_view name, const auto& value) {
    lines += fmt::format("STAT {} {}\r\n", name, value);
  };
  std::string arguments = "mcrouter";
  for (const auto& [name, value] : options.flags)
    arguments += fmt::format(" --{}{}{}", name, value.empty() ? "" : "=", value);
  add("version", kProtocolVersion);
  add("commandargs", AsText(arguments));
  add("pid", facts.pid);
  add("time", unix_now);
  add("start_time", facts.started_unix);
  add("uptime", unix_now - facts.started_unix);
  add("config_age", unix_now - options.loaded_unix);
  add("config_last_success", options.loaded_unix);
  const double user_seconds = UserCpuSeconds();
  add("ps_user_time_sec", user_seconds);
  add("ps_system_time_sec", std::max(0.0, CpuSeconds() - user_seconds));
  add("ps_rss", ResidentBytes());
  add("num_clients", shared.Total(Counter::kCurrConnections));
  add("num_client_connections", shared.Total(Counter::kCurrConnections));
  add("proxy_reqs_processing", shared.Total(Counter::kCurrRequests));
  const size_t up = std::ranges::count(table.servers, true, &ServerStatus::up);
  add("num_servers", table.servers.size());
  add("num_servers_up", up);
  add("num_servers_down", table.servers.size() - up);
  add("num_suspect_servers", table.servers.size() - up);

  const PoolCounter first = PoolCounter::kRequests;
  const auto& counters = *topology.PoolNamed(topology.config.listeners[0].routes[0].pool).counters;
  uint64_t requests = 0;
  for (size_t i = 0; i <= static_cast<size_t>(Command::kFlushAll); ++i) {
    const uint64_t count = Sum(counters, Nth(first, i));
    std::string name(kCommandNames[i] == "flush_all" ? "flushall" : kCommandNames[i]);
    std::ranges::replace(name, '-', '_');
    add("cmd_" + name + "_count", count);
    requests += count;
  }
  const uint64_t errors = shared.Total(Counter::kFailedRequests);
  add("request_sent_count", requests);
  add("request_replied_count", requests);
  add("request_success_count", requests - std::min(requests, errors));
  add("request_error_count", errors);
  add("result_error_count", errors);
  add("result_busy_count", shared.Total(Counter::kShedRequests));
  return lines;
}

std::string McrouterServers(const RoutingTable& table, bool only_suspects) {
  std::string lines;
  for (size_t i = 0; i < table.servers.size(); ++i) {
    const Topology::Server& server = table.topology->servers[i];
    const bool up = table.servers[i].up;
    if (only_suspects && up) continue;
    const auto sum = [&](ServerCounter counter) { return Sum(*server.counters, counter); };
    const uint64_t replies = Sum(*server.counters, ServerCounter::kLatencies, kLatencyBuckets);
    const uint64_t open = sum(ServerCounter::kOpenRequests);
    const uint64_t in_flight = std::min(open, sum(ServerCounter::kKeysInFlight));
    std::string id = fmt::format("{}:ascii:{}:notcompressed-{}", server.id,
                                 server.security.tls ? "ssl" : "plain",
                                 server.timeout / std::chrono::milliseconds(1));
    std::ranges::replace(id, ' ', '_');
    lines +=
        only_suspects
            ? fmt::format("STAT {} status:tko num_failures:{}\r\n", id, table.servers[i].outages)
            : fmt::format("STAT {} avg_latency_us:{:.3f} pending_reqs:{} inflight_reqs:{} {}\r\n",
                          id,
                          sum(ServerCounter::kLatencyNanos) / 1e3 / std::max<uint64_t>(replies, 1),
                          open - in_flight, in_flight, up ? "up:1" : "hard_tko; down:1");
  }
  return lines;
}

// For "OP,KEY)". A walk knows no commands, so it names every server that may hold the key.
std::string McrouterRoute(const RoutingTable& table, std::string_view arguments, bool explains) {
  const size_t comma = arguments.find(',');
  if (comma == std::string_view::npos || !arguments.ends_with(')'))
    return "ERROR: expected (OP,KEY)";
  const Topology& topology = *table.topology;
  const RouteWalk walk(topology, *topology.graph->roots[0],
                       arguments.substr(comma + 1, arguments.size() - comma - 2), &table);
  if (explains) return walk.text;
  std::set<std::string> ids;
  for (const RouteWalk::Place& server : walk.servers) ids.insert(topology.servers[server.index].id);
  return fmt::to_string(fmt::join(ids, "\r\n"));
}

std::string McrouterValue(std::string_view name, const RoutingTable& table, int64_t unix_now) {
  const McrouterOptions& options = *table.topology->config.mcrouter;
  const std::string_view arguments = name.substr(name.find('(') + 1);
  if (name == "version") return fmt::format("carpool {}", kRelease);
  if (name == "config_age") return std::to_string(unix_now - options.loaded_unix);
  if (name == "config_file") return options.path;
  if (name == "config_md5_digest") return options.md5;
  if (name == "config_sources_info")
    return fmt::format("{{{:?}: \"{}\"}}", "file:" + options.path, options.md5);
  if (name == "preprocessed_config") return options.json;
  if (name == "hostid") return std::to_string(static_cast<uint32_t>(Hash(HostName())));
  if (name.starts_with("route(")) return McrouterRoute(table, arguments, /*explains=*/false);
  if (name.starts_with("route_handles(")) return McrouterRoute(table, arguments, /*explains=*/true);
  if (name != "options") return fmt::format("ERROR: unknown request: {}", name);
  std::string lines;
  for (auto [flag, value] : options.flags) {
    std::ranges::replace(flag, '-', '_');
    lines += fmt::format("{} {}\n", flag, value.empty() ? "1" : AsText(value));
  }
  return lines;
}

}  // namespace

std::optional<std::string> McrouterReport(std::string_view topic, const SharedState& shared,
                                          const RoutingTable& table, const ProcessFacts& facts,
                                          int64_t unix_now) {
  if (topic.starts_with(kMcrouterKeyTopic))
    return McrouterValue(topic.substr(kMcrouterKeyTopic.size()), table, unix_now) + "\r\n";
  if (topic == "servers" || topic == "suspect_servers")
    return McrouterServers(table, topic != "servers");
  for (const std::string_view known : {"all", "detailed", "cmd-error", "ods", "count"}) {
    if (topic == known) return McrouterStats(shared, table, facts, unix_now);
  }
  return topic == "external" ? std::optional<std::string>("") : std::nullopt;
}

}  // namespace carpool
