#include "tests/simulation/layout.h"

#include <absl/strings/str_replace.h>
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
          .flood_bytes = world.Pick<size_t>({4, 4, 2000}),
          .floods_to_come = world.Pick<size_t>({0, 8})};
}

}  // namespace

Layout::Layout(World& world)
    : proxies(world.Pick({1, 1, 2})),
      reactors(world.Pick({1, 2, 3})),
      routine(world.OneIn(4)),
      udp(!routine && world.OneIn(5)),
      broadcasts(!routine && world.OneIn(5)),
      lacks_cas(!routine && world.OneIn(3)),
      refuses_flush(!routine && world.OneIn(5)),
      flow(DrawFlowLimits(world)) {
  terms = {.several_proxies = proxies > 1, .leases = world.OneIn(3), .guards_fills = !lacks_cas};
  // The default placement takes longer to build than the rest takes to run.
  placement_ = world.OneIn(50) ? "" : "distribution: modula, hash: fnv1a_64, ";
  terms.retains = routine && !terms.leases;
  terms.counts_once = routine;
  const bool prefixes = !routine && world.OneIn(8);
  const std::string main = DrawMainPool(world);
  const std::string other = prefixes ? DrawPool(world, world.Pick({0, 1}), /*cold=*/false) : "";
  if (broadcasts)
    pools += fmt::format("far: {{servers: {}, {}@}}", NewServers(1, false), placement_);
  terms.several_homes |= resizable();
  std::string leases = terms.leases ? ", leases: true, lease_wait: 20ms" : "";
  if (terms.leases && world.OneIn(3)) {
    leases += ", lease_scope: key";
    terms.leases_by_key = true;
    // Otherwise any set may be taken for anyone's fill.
    looks_aside = !routine && !lacks_cas && world.OneIn(2);
    terms.guards_fills = looks_aside;
  }
  const std::string steps = fmt::format(
      "{}{}", leases, broadcasts ? ", broadcast: far, markers: far, mark_deletes: true" : "");
  routes = fmt::format("{{pool: {}{}}}", main, steps);
  if (prefixes) routes += fmt::format(", {{prefix: 'other:', pool: {}{}}}", other, steps);
}

std::string Layout::DrawMainPool(World& world) {
  if (routine) return DrawRoutinePool(world);
  if (!terms.leases && world.OneIn(6)) return DrawOuterPool(world, 2);
  return DrawPool(world, world.Pick({0, 1, 1, 1, 2, 2, 2, 3}), /*cold=*/false);
}

std::string Layout::DrawRoutinePool(World& world) {
  kind = world.Pick({"routine shards", "routine replicas", "routine replicas", "routine clusters"});
  replicated = kind != "routine shards";
  terms.several_homes = true;
  if (!replicated) {
    pools = fmt::format("main: {{servers: {}, {}@}}, ",
                        NewServers(world.Pick({1, 2, 3}), false, true), placement_);
  } else if (kind == "routine replicas") {
    pools = fmt::format("main: {{replicas: {}, memory_poll: 5s, @}}, ",
                        NewServers(world.Pick({2, 3}), false, true));
  } else {
    pools = fmt::format("one: {{servers: {}, {}@}}, ", NewServers(2, false), placement_);
    pools += fmt::format("two: {{servers: {}, {}@}}, ", NewServers(world.Pick({1, 2}), false),
                         placement_);
    pools += "main: {replicas: [one, two], memory_poll: 5s, @}, ";
  }
  return "main";
}

size_t Layout::Resize(World& world, std::optional<size_t> server) {
  const auto listed = std::ranges::count(listed_, true, &decltype(listed_)::value_type::second);
  while (!server) {
    const size_t drawn = listed_.begin()->first + world.Below(listed_.size());
    if (!listed_[drawn] || listed > (replicated ? 2 : 1)) server = drawn;
  }
  listed_[*server] = !listed_[*server];
  return *server;
}

bool Layout::may_change_kind() const {
  return routine && listed_.size() > 2 &&
         std::ranges::count(listed_, true, &decltype(listed_)::value_type::second) > 1;
}

void Layout::ChangeKind() {
  replicated = !replicated;
  pools = replicated ? "main: {replicas: #, memory_poll: 5s, @}, "
                     : fmt::format("main: {{servers: #, {}@}}, ", placement_);
}

void Layout::Rename(uint64_t choice) {
  for (const auto& [server, is_in] : listed_) {
    const bool chosen = choice % 2 == 0 || choice / 2 % listed_.size() == server % listed_.size();
    if (chosen && named_.erase(server) == 0) named_.insert(server);
  }
}

std::string Layout::NewServers(int count, bool cold, bool may_resize) {
  if (may_resize && listed_.empty()) {
    for (int i = 0; i <= count; ++i) {
      if (cold) cold_servers_.insert(servers);
      listed_[servers++] = i < count;
    }
    return "#";
  }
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
  // Two proxies must hear of each change, which a crash would prevent.
  const bool may_resize = proxies == 1 && !lacks_cas && world.OneIn(3);
  const auto shards = [&](int count, bool resizes = false) {
    return fmt::format("servers: {}, {}@", NewServers(count, cold, resizes), placement_);
  };
  const auto pair = [&](bool first_is_cold = false) {
    const std::string first = child(first_is_cold);
    return first + ", " + child();
  };
  const size_t start = kind.size();
  const auto named = [&](const std::string& type) { kind.insert(start, type + "(") += ")"; };
  terms.several_homes |= depth > 0;
  std::string body;
  switch (depth == 0 ? 0 : 1 + world.Below(13)) {
    case 0:
      body = shards(servers == 0 ? world.Pick({1, 2, 3}) : world.Pick({1, 1, 2}), may_resize);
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
    case 10:
      body = "type: error_failover, children: [" + pair() + "]";
      if (world.OneIn(2)) body += ", errors: down";
      named("error_failover");
      break;
    case 11:
      body = "type: miss_failover, children: [" + pair() + "]";
      named("miss_failover");
      break;
    case 12:
      body = "type: shadow, fraction: 0.7, children: [" + child();
      body += ", " +
              (world.OneIn(4)
                   ? world.Pick<std::string>({"{type: discard}", "{type: error, message: no}"})
                   : child()) +
              "]";
      named("shadow");
      break;
    case 13: {
      const std::string keys = world.Pick<const char*>(
          {"big_values, chunk_bytes: 1000, children: #",
           "big_values, chunk_bytes: 3000, children: #",
           "rate_limit, limits: {rate: 1000000}, children: #", "ttl, max: 24h, children: #",
           "strip_prefix, children: #", "hash, salt: s, children: #",
           "by_prefix, prefixes: {'': #}", "routing_prefix, default: /a/b/, prefixes: {/a/b/: #}"});
      body = "type: " + std::string(keys).replace(keys.find('#'), 1, child());
      named(keys.substr(0, keys.find(',')));
      break;
    }
    default: {
      const bool cache_aside = world.OneIn(3);
      terms.cache_aside |= cache_aside;
      const bool of_servers = depth == 1 && !world.OneIn(3);
      body = "replicas: " +
             (of_servers ? NewServers(world.Pick({2, 3}), cold, may_resize) : "[" + pair() + "]");
      body += cache_aside ? ", writes: cache_aside, score: equal, memory_poll: 20s, @"
                          : ", memory_poll: 20s, @";
      named(cache_aside ? "cache_aside" : "replicas");
    }
  }
  std::string name = "p" + std::to_string(pool_count_++);
  pools += fmt::format("{}: {{{}}}, ", name, body);
  return name;
}

// Of the routes that no leases, warm-up or replicas may stand above.
std::string Layout::DrawOuterPool(World& world, int depth) {
  const auto child = [&] {
    if (depth > 1 && world.OneIn(4)) return DrawOuterPool(world, depth - 1);
    return DrawPool(world, servers < 6 && world.OneIn(3) ? 1 : 0, /*cold=*/false);
  };
  // A write that is answered early leaves old values only in children that nobody reads here.
  const std::string keys = world.Pick<const char*>(
      {"fan_out", "fan_out, reply: first", "error_failover, order: random, tries: 1",
       "hide_failures, commands: delete", "by_command", "by_command"});
  kind += keys.substr(0, keys.find(',')) + "(";
  std::string children = child();
  if (!keys.starts_with("hide")) children += ", " + child();
  kind += ")";
  terms.several_homes = true;
  terms.fans_out |= keys.starts_with("fan_out") || keys == "by_command";
  std::string body = fmt::format("type: {}, children: [{}]", keys, children);
  if (keys == "by_command") {
    body = fmt::format(
        "type: by_command, commands: {{'get, gets': {{type: {1}, children: [{0}]}}}}, "
        "default: {{type: fan_out, children: [{0}]}}",
        children,
        world.Pick<const char*>({"error_failover, order: random", "miss_failover",
                                 "fan_out, reply: fastest", "fan_out, reply: majority"}));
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
      "timeout: 200ms, deadline: 5s, debt_overflow: flush, migration_delay: 3s, copy_rate: 10000, "
      "connections: {}, "
      "window: {}, udp: {}",
      connections, window, udp);
  std::string text =
      fmt::format("{{threads: {}, stats_poll: 20s, max_owed_keys: {}, routes: [{}], pools: {{",
                  reactors, world.Pick({routine ? 1000 : 2, 1000, 1000}), routes);
  std::string listed;
  for (const auto& [server, is_in] : listed_) {
    if (is_in || drains)
      listed +=
          fmt::format("{{address: '10.0.0.1:{}', draining: {}{}}}, ", kFirstServer + server, !is_in,
                      named_.contains(server) ? fmt::format(", name: n{}", server) : "");
  }
  text += absl::StrReplaceAll(pools, {{"@", settings}, {"#", "[" + listed + "]"}});
  if (world.trace) world.trace(text + "}}");
  absl::StatusOr<Config> config = ParseConfig(text + "}}", "/simulation.yaml");
  if (!config.ok()) fmt::print(stderr, "{}\n", config.status().ToString());
  Check(config.ok());
  config->flow = flow;
  for (PoolConfig& pool : config->pools) pool.migrate = true;
  return *std::move(config);
}

}  // namespace carpool::simulation
