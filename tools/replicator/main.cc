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
  const auto check = [&](std::string_view flag, const ValueError& problem) {
    if (problem && !first && GivenFlag(flag)) first = fmt::format("--{}: {}", flag, *problem);
  };
  using std::chrono::milliseconds;
  constexpr std::chrono::hours kHour(1);
  int mark_bit = -1;
  check("dns_refresh",
        ReadDuration(FLAGS_dns_refresh, milliseconds(10), kHour, options.dns_refresh));
  check("timeout", ReadDuration(FLAGS_timeout, milliseconds(100), kHour, options.timeout));
  check("nudge", ReadDuration(FLAGS_nudge, {}, kHour, options.nudge));
  check("port_offset", ReadCount(FLAGS_port_offset, 1, UINT16_MAX - 1, options.port_offset));
  check("mark_bit", ReadCount(FLAGS_mark_bit, 0, 31, mark_bit));
  check("max_versions", ReadCount(FLAGS_max_versions, 1000, 100'000'000, options.max_versions));
  check("max_queued_keys",
        ReadCount(FLAGS_max_queued_keys, 10, 100'000'000, options.max_queued_keys));
  if (GivenFlag("admin")) check("admin", ReadTcpAddress(FLAGS_admin, 0, options.admin.emplace()));
  check("dns_server", ReadDnsServer(FLAGS_dns_server, options.dns_server));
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
