// Simulates more reactors and servers than one machine can run, and prints what becomes of batches,
// connections and probes. See docs/reference/performance.md.
#include <fmt/format.h>

#include <deque>

#include "proxy/formats/native/config_file.h"
#include "proxy/runtime/log.h"
#include "tests/simulation/proxy.h"
#include "tests/simulation/server.h"
#include "tools/load/connection.h"

namespace carpool::simulation {
namespace {

constexpr int kProxyHost = 1;
constexpr int kCallersPerReactor = 16;
constexpr int kKeysPerGet = 24;
constexpr Duration kKeyInterval = microseconds(2);  // at each reactor

struct Caller {
  Caller(Network& network, const Dataset& data, Results& results)
      : thread(network, /*host=*/0, "caller"),
        connection(loop, Address::FromIp("10.0.0.1", kProxyHost).value_or(Address()), data, results,
                   [](LoadConnection& changed) { Check(!changed.lost()); }) {}

  Thread thread;
  Loop loop{thread};
  LoadConnection connection;
};

Config FleetConfig(int reactors, int servers) {
  std::string list;
  for (int i = 0; i < servers; ++i) list += fmt::format("'10.0.0.1:{}', ", kFirstServer + i);
  // Simulated reactors share one thread, so each counts the buffers of all as its own.
  return ParseConfig(
             fmt::format(
                 "{{threads: {}, max_buffer_bytes: 60GB, pools: {{main: {{servers: [{}]}}}}}}",
                 reactors, list),
             "/simulation.yaml")
      .value();
}

void PrintFleet(int reactors, int server_count) {
  World world(1);
  Network network(world);
  std::deque<Server> servers;
  for (int i = 0; i < server_count; ++i) servers.emplace_back(network, kFirstServer + i);
  Disk disk;
  const Proxy proxy(network, kProxyHost, FleetConfig(reactors, server_count), disk);
  Dataset data({}, /*seed=*/1);
  Results results;
  std::deque<Caller> callers;
  for (int i = 0; i < reactors * kCallersPerReactor; ++i)
    callers.emplace_back(network, data, results);

  const auto traffic = [&](Duration span) {
    for (auto gets = reactors * (span / kKeyInterval) / kKeysPerGet; gets > 0; --gets) {
      world.After(world.UpTo(span), [&] {
        std::array<uint32_t, kKeysPerGet> keys{};
        for (uint32_t& key : keys) key = data.DrawKey();
        callers[world.Below(callers.size())].connection.Get(keys, world.now());
      });
    }
    world.RunFor(span + seconds(5));
  };
  world.RunFor(seconds(1));
  traffic(milliseconds(20));
  Check(results.errors == 0 && proxy.Total(Counter::kUpstreamFailures) == 0);
  const double batch = static_cast<double>(proxy.Total(Counter::kBatchedKeys)) /
                       static_cast<double>(proxy.Total(Counter::kBatches));
  const uint64_t connections = proxy.Total(Counter::kUpstreamConnects);

  const auto probes_in_a_minute = [&] {
    int probes = 0;
    world.trace = [&](const std::string& line) {
      probes += line.ends_with(": version\r\n") ? 1 : 0;
    };
    world.RunFor(seconds(60));
    world.trace = nullptr;
    return probes;
  };
  const int calm_probes = probes_in_a_minute();
  for (int i = 0; i < server_count; i += 10) servers[i].thread().Freeze(seconds(3600));
  traffic(milliseconds(2));
  fmt::print("| {} | {} | {:.2f} | {} | {} | {} |\n", reactors, server_count, batch, connections,
             calm_probes, probes_in_a_minute());
}

}  // namespace
}  // namespace carpool::simulation

int main() {
  carpool::RedirectLog([](std::string_view /*line*/) {});
  fmt::print(
      "| reactors | servers | keys in a batch | connections | probes a minute | with a tenth "
      "frozen |\n"
      "|--:|--:|--:|--:|--:|--:|\n");
  for (const auto& [reactors, servers] : {std::pair(1, 10), {64, 10}, {64, 100}, {64, 1000}})
    carpool::simulation::PrintFleet(reactors, servers);
}
