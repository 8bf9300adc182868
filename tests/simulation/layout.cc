#include "tests/simulation/layout.h"

#include <fmt/core.h>

#include <array>

#include "proxy/config/config_file.h"
#include "proxy/io/check.h"
#include "tests/simulation/network.h"

namespace carpool::simulation {
namespace {

struct Kind {
  const char* name;
  bool several_homes;
  // A, B and C are servers. "%" is the placement of a sharded pool.
  const char* pools;
};

constexpr auto kKinds = std::to_array<Kind>({
    {"sharded", false, "main: {servers: [A, B, C], %@}"},
    {"prefixes", false, "main: {servers: [A, B], %@}, other: {servers: C, %@}"},
    {"replicas", true, "main: {replicas: [A, B, C], memory_poll: 20s, @}"},
    {"cache_aside", true,
     "main: {replicas: [A, B, C], writes: cache_aside, memory_poll: 20s, score: equal, @}"},
    {"clusters", true,
     "main: {replicas: [one, C], memory_poll: 20s, @}, one: {servers: [A, B], %@}"},
    {"gutter", true, "main: {servers: [A, B], gutter: spare, %@}, spare: {servers: C, %@}"},
    {"warming", true, "main: {servers: [A, B], warm_from: old, %@}, old: {servers: C, %@}"},
    {"warming replicas", true,
     "main: {replicas: [A, B], memory_poll: 20s, warm_from: old, @}, old: {servers: C, %@}"},
    {"ejecting", true, "main: {servers: [A, B, C], auto_eject: true, eject_ttl: 10s, %@}"},
});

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
  const Kind& drawn = kKinds[world.Below(kKinds.size())];
  kind = drawn.name;
  terms = {.several_homes = drawn.several_homes,
           .several_proxies = proxies > 1,
           .leases = world.OneIn(3),
           .guards_fills = !lacks_cas,
           .cache_aside = kind == "cache_aside",
           .warms = kind.starts_with("warming")};
  // The default placement takes longer to build than the rest takes to run.
  const char* placement = world.OneIn(50) ? "" : "distribution: modula, hash: fnv1a_64, ";
  for (const char letter :
       std::string(drawn.pools) + (broadcasts ? ", far: {servers: D, %@}" : "")) {
    if (letter >= 'A' && letter <= 'D') {
      pools += fmt::format("'10.0.0.1:{}'", kFirstServer + letter - 'A');
    } else {
      pools += letter == '%' ? placement : std::string(1, letter);
    }
  }
  const std::string steps =
      fmt::format("{}{}", terms.leases ? ", leases: true, lease_wait: 20ms" : "",
                  broadcasts ? ", broadcast: far, markers: far, mark_deletes: true" : "");
  routes = fmt::format("{{pool: main{}}}", steps);
  if (kind == "prefixes") routes += fmt::format(", {{prefix: 'other:', pool: other{}}}", steps);
}

Build Layout::DrawBuild(World& world, int server) const {
  // A cold server without cas values lets a copy outlive a delete for a moment, as the manual says.
  const bool may_lack_cas = lacks_cas && (!terms.warms || server >= 2);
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
