#include "tests/simulation/layout.h"

#include <fmt/core.h>

#include <array>

#include "proxy/formats/native/config_file.h"
#include "proxy/runtime/check.h"
#include "tests/simulation/network.h"

namespace carpool::simulation {
namespace {

// Most values have a few bytes, and some a few thousand.
FlowLimits DrawFlowLimits(World& world) {
  if (world.OneIn(2)) return {};
  return {.interactive_keys = world.Pick<size_t>({1, 3, 64}),
          .large_value_bytes = world.Pick<size_t>({7, 4000, 100'000}),
          .budget_bytes = world.Pick<size_t>({10, 30, 6000}),
          .unsent_bytes = world.Pick<size_t>({50, 6000}),
          .least_dropped_bytes = 0,
          .pinned_replies = world.Pick({1, 128}),
          .flood_allowance_bytes = 0,
          .flood_bytes = world.Pick<size_t>({4, 4, 2000})};
}

}  // namespace

Layout::Layout(World& world)
    : proxies(world.Pick({1, 1, 2})),
      reactors(world.Pick({1, 2, 3})),
      udp(world.OneIn(5)),
      broadcasts(world.OneIn(5)),
      lacks_cas(world.OneIn(3)),
      refuses_flush(world.OneIn(5)),
      flow(DrawFlowLimits(world)) {
  terms = {.several_proxies = proxies > 1, .leases = world.OneIn(3), .guards_fills = !lacks_cas};
  // The default placement takes longer to build than the rest takes to run.
  placement_ = world.OneIn(50) ? "" : "distribution: modula, hash: fnv1a_64, ";
  const bool prefixes = world.OneIn(8);
  const std::string main = DrawPool(world, world.Pick({0, 1, 1, 1, 2, 2, 2, 3}), /*cold=*/false);
  const std::string other = prefixes ? DrawPool(world, world.Pick({0, 1}), /*cold=*/false) : "";
  if (broadcasts)
    pools += fmt::format("far: {{servers: {}, {}@}}", NewServers(1, false), placement_);
  const std::string steps =
      fmt::format("{}{}", terms.leases ? ", leases: true, lease_wait: 20ms" : "",
                  broadcasts ? ", broadcast: far, markers: far, mark_deletes: true" : "");
  routes = fmt::format("{{pool: {}{}}}", main, steps);
  if (prefixes) routes += fmt::format(", {{prefix: 'other:', pool: {}{}}}", other, steps);
}

std::string Layout::NewServers(int count, bool cold) {
  std::string list;
  for (int i = 0; i < count; ++i) {
    if (cold) cold_servers_.insert(servers);
    list += fmt::format("'10.0.0.1:{}', ", kFirstServer + servers++);
  }
  return "[" + list + "]";
}

// Returns its name. Below `depth` levels of routes there are only servers.
std::string Layout::DrawPool(World& world, int depth, bool cold) {
  const auto child = [&](bool is_cold = false) {
    const bool nests = depth > 1 && servers < 6 && !world.OneIn(3);
    return DrawPool(world, nests ? depth - 1 : 0, cold || is_cold);
  };
  const auto shards = [&](int count) {
    return fmt::format("servers: {}, {}@", NewServers(count, cold), placement_);
  };
  const auto pair = [&](bool first_is_cold = false) {
    const std::string first = child(first_is_cold);
    return first + ", " + child();
  };
  const size_t start = kind.size();
  const auto named = [&](const std::string& type) { kind.insert(start, type + "(") += ")"; };
  terms.several_homes |= depth > 0;
  std::string body;
  switch (depth == 0 ? 0 : 1 + world.Below(9)) {
    case 0:
      body = shards(servers == 0 ? world.Pick({1, 2, 3}) : world.Pick({1, 1, 2}));
      kind += "s";
      break;
    case 1:
      body = shards(world.Pick({2, 3})) + ", auto_eject: true, eject_ttl: 10s";
      ejects = true;
      named("eject");
      break;
    case 2:
      body = shards(2);
      body += ", gutter: " + child();
      named("gutter");
      break;
    case 3:
      body = "type: gutter, children: [" + pair() + "]";
      named("gutter");
      break;
    case 4:
    case 5:
      body = "type: warm_up, children: [" + pair(/*first_is_cold=*/true) + "]";
      terms.warms = true;
      named("warm_up");
      break;
    case 6:
      body = "type: failover, children: [" + pair() + "]";
      named("failover");
      break;
    default: {
      const bool cache_aside = world.OneIn(3);
      terms.cache_aside |= cache_aside;
      const bool of_servers = depth == 1 && !world.OneIn(3);
      body =
          "replicas: " + (of_servers ? NewServers(world.Pick({2, 3}), cold) : "[" + pair() + "]");
      body += cache_aside ? ", writes: cache_aside, score: equal, memory_poll: 20s, @"
                          : ", memory_poll: 20s, @";
      named(cache_aside ? "cache_aside" : "replicas");
    }
  }
  std::string name = "p" + std::to_string(pool_count_++);
  pools += fmt::format("{}: {{{}}}, ", name, body);
  return name;
}

Build Layout::DrawBuild(World& world, int server) const {
  // A cold server without cas values lets a copy outlive a delete for a moment, as the manual says.
  const bool may_lack_cas = lacks_cas && !cold_servers_.contains(server);
  return {.patch = may_lack_cas && world.OneIn(3) ? 9 : world.Pick({13, 17, 18, 18, 45}),
          .has_cas = !may_lack_cas || !world.OneIn(3),
          .flushes = !refuses_flush || world.OneIn(2),
          .clock_ahead = world.Pick<int64_t>({0, 0, -3600, 3600})};
}

Config Layout::Draw(World& world) const {
  const int connections = world.Pick({1, 1, 3});
  const int window = world.Pick({0, 0, 1, 4});
  const std::string settings = fmt::format(
      "timeout: 200ms, deadline: 5s, debt_overflow: flush, connections: {}, window: {}, udp: {}",
      connections, window, udp);
  std::string text =
      fmt::format("{{threads: {}, stats_poll: 20s, max_owed_keys: {}, routes: [{}], pools: {{",
                  reactors, world.Pick({2, 1000, 1000}), routes);
  for (const char letter : pools) text += letter == '@' ? settings : std::string(1, letter);
  if (world.trace) world.trace(text + "}}");
  absl::StatusOr<Config> config = ParseConfig(text + "}}", "/simulation.yaml");
  if (!config.ok()) fmt::print(stderr, "{}\n", config.status().ToString());
  Check(config.ok());
  config->flow = flow;
  return *std::move(config);
}

}  // namespace carpool::simulation
