#include <fmt/core.h>
#include <gflags/gflags.h>

#include <atomic>
#include <csignal>
#include <cstdio>
#include <span>
#include <string>

#include "proxy/runtime/flag_list.h"
#include "proxy/runtime/http/http_server.h"
#include "proxy/runtime/log.h"
#include "proxy/runtime/machine.h"
#include "proxy/runtime/values.h"
#include "proxy/runtime/version.h"
#include "tools/replicator/replicator.h"

DEFINE_string(peers, "", "a fixed list of HOST[:PORT], with commas, in place of DISCOVERY_NAME");
DEFINE_string(dns_server, "", "HOST:PORT of the resolver (the system's)");
DEFINE_string(dns_refresh, "", "how often names are resolved again (2s)");
DEFINE_string(admin, "", "HOST:PORT at which to serve /metrics (off)");
DEFINE_string(port_offset, "", "replicators listen this far above their memcached's port (1000)");
DEFINE_string(mark_bit, "", "set this bit of the flags, 0 to 31, in copies; no versions (off)");
DEFINE_string(timeout, "", "how long a peer or memcached may be silent (10s)");
DEFINE_string(max_versions, "", "keys whose exact version is kept, at 24 bytes each (1000000)");
DEFINE_string(max_queued_keys, "", "for each peer; beyond it a scan catches up (100000)");
DEFINE_string(nudge, "", "how often an idle memcached's log thread is woken; 0s is never (100ms)");

namespace carpool::replicator {
namespace {

constexpr std::string_view kUsage =
    "carpool-replicator, which keeps unsharded memcached nodes in step. Run one beside each.\n\n"
    "  carpool-replicator [flags] DISCOVERY_NAME[:PORT] SELF[:PORT]\n"
    "  carpool-replicator [flags] --peers=HOST[:PORT],... SELF[:PORT]\n\n";

// For the signal handler.
const EventFd stop_event;
std::atomic<int> stop_signals = 0;

void HandleSignals() {
  for (const int number : {SIGINT, SIGTERM}) {
    std::signal(number, [](int /*number*/) {
      ++stop_signals;
      stop_event.Notify();
    });
  }
  // A closed log or a limit on file size is an error to report, and no reason to die.
  IgnoreStraySignals();
  std::signal(SIGHUP, SIG_IGN);
}

ValueError ReadEndpoint(std::string_view text, const Options& options, Endpoint& endpoint) {
  ServerConfig server;
  if (ValueError problem = ReadServer(text, ".", server)) return problem;
  if (server.port == 0 || server.weight != 1 || !server.name.empty()) {
    return fmt::format("'{}' is not HOST:PORT or [IPV6]:PORT", text);
  }
  if (options.mark == 0 && server.port + options.port_offset > UINT16_MAX) {
    return fmt::format("there is no port {} above {}; lower --port_offset", options.port_offset,
                       server.port);
  }
  endpoint = {server.host, server.port};
  return {};
}

ValueError ReadOptions(Options& options) {
  ValueError first;
  const auto read = [&](std::string_view flag, const auto& reader) {
    const std::optional<std::string> text = GivenFlag(flag);
    if (!text || first) return;
    if (const ValueError problem = reader(*text)) first = fmt::format("--{}: {}", flag, *problem);
  };
  const auto time = [](Duration least, Duration& value) {
    return [least, &value](std::string_view text) {
      return ReadDuration(text, least, std::chrono::hours(1), value);
    };
  };
  const auto count = [](int64_t least, int64_t most, auto& value) {
    return [=, &value](std::string_view text) { return ReadCount(text, least, most, value); };
  };
  using std::chrono::milliseconds;
  int mark_bit = -1;
  read("dns_refresh", time(milliseconds(10), options.dns_refresh));
  read("timeout", time(milliseconds(100), options.timeout));
  read("nudge", time({}, options.nudge));
  read("port_offset", count(1, UINT16_MAX - 1, options.port_offset));
  read("mark_bit", count(0, 31, mark_bit));
  read("max_versions", count(1000, 100'000'000, options.max_versions));
  read("max_queued_keys", count(10, 100'000'000, options.max_queued_keys));
  read("admin", [&](const auto& text) { return ReadTcpAddress(text, 0, options.admin.emplace()); });
  read("dns_server", [&](const auto& text) {
    Address address;
    ValueError problem = ReadTcpAddress(text, 53, address);
    options.dns_server = address.ToString();
    return problem;
  });
  if (mark_bit >= 0) options.mark = uint32_t{1} << mark_bit;
  return first;
}

ValueError ReadEndpoints(std::span<char*> arguments, Options& options) {
  const bool listed = GivenFlag("peers").has_value();
  if (arguments.size() != (listed ? 1 : 2)) {
    return "give DISCOVERY_NAME and SELF, or --peers and SELF; see --help";
  }
  const std::vector<std::string> peers =
      listed ? SplitList(FLAGS_peers) : std::vector<std::string>{arguments.front()};
  for (const std::string& text : peers) {
    if (ValueError problem = ReadEndpoint(text, options, options.peers.emplace_back())) {
      return (listed ? "--peers: " : "DISCOVERY_NAME: ") + *problem;
    }
  }
  const ValueError problem = ReadEndpoint(arguments.back(), options, options.self);
  return problem ? "SELF: " + *problem : problem;
}

ValueError Main(int argc, char** argv) {
  gflags::ParseCommandLineNonHelpFlags(&argc, &argv, /*remove_flags=*/true);
  if (GivenFlag("help") || GivenFlag("version")) {
    fmt::print("{}", GivenFlag("help") ? std::string(kUsage) + ListFlags(__FILE__)
                                       : fmt::format("carpool-replicator {}\n", kRelease));
    return {};
  }
  Options options;
  if (ValueError problem = ReadOptions(options)) return problem;
  if (ValueError problem = ReadEndpoints(std::span(argv, argc).subspan(1), options)) {
    return problem;
  }

  HandleSignals();
  Metrics metrics;
  HttpServer admin;
  if (options.admin) {
    admin.Get("/metrics", "text/plain; version=0.0.4", [&] { return metrics.Render(); });
    if (ValueError problem = admin.Start(*options.admin)) return "--admin: " + *problem;
    LogInfo("serving metrics on " + admin.address().ToString());
  }
  return Replicate(options, metrics, stop_event, stop_signals);
}

}  // namespace
}  // namespace carpool::replicator

int main(int argc, char** argv) {
  const carpool::ValueError problem = carpool::replicator::Main(argc, argv);
  if (problem) std::fprintf(stderr, "carpool-replicator: %s\n", problem->c_str());
  return problem ? 1 : 0;
}
