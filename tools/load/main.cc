#include <fmt/core.h>
#include <gflags/gflags.h>
#include <sys/prctl.h>

#include <algorithm>
#include <cstdio>
#include <string>

#include "proxy/runtime/any_engine.h"
#include "proxy/runtime/flag_list.h"
#include "proxy/runtime/machine.h"
#include "proxy/runtime/values.h"
#include "proxy/runtime/version.h"
#include "tools/load/run.h"

DEFINE_string(target, "127.0.0.1:11311", "any memcached endpoint: HOST:PORT or a socket's path");
DEFINE_string(
    workload, "fanin",
    "idle, fanin, pipe, multi, hot, mixed, big, few, some, lan, wide, deep, region, short, "
    "meta or page (fanin)");
DEFINE_string(duration, "5s", "how long to measure; 0 only stores the keys (5s)");
DEFINE_string(rate, "0",
              "requests per second; latency counts from when each was due (closed loop)");
DEFINE_string(timeout, "10s", "how long to wait when nothing is answered (10s)");
DEFINE_string(seed, "1", "of the keys drawn (1)");
DEFINE_bool(preload, true, "store every key first; --nopreload skips that");
DEFINE_bool(allow_misses, false, "exit with 0 even if keys were missing");
DEFINE_bool(progress, true, "report each second on standard error; --noprogress does not");
DEFINE_bool(json, false, "print the results as JSON");
DEFINE_string(connections, "", "overrides the workload's");
DEFINE_string(depth, "", "overrides the workload's requests in flight per connection");
DEFINE_string(keys, "", "overrides the workload's number of distinct keys");
DEFINE_string(keys_per_get, "", "overrides the workload's");
DEFINE_string(value_bytes, "", "overrides the workload's");
DEFINE_string(zipf, "", "overrides the workload's exponent of popularity; 0 is uniform");
DEFINE_string(set_percent, "", "overrides the workload's share of sets");
DEFINE_string(requests_per_connection, "", "overrides the workload's; 0 never reconnects");
DEFINE_string(first_key, "0", "the number of the first key, to keep two loads apart (0)");

namespace carpool {
namespace {

ValueError ReadFlags(Phase& phase, uint64_t& seed) {
  const auto* preset = std::ranges::find(kWorkloads, FLAGS_workload, &Workload::name);
  if (preset == kWorkloads.end())
    return fmt::format("--workload: there is no '{}'; see --help", FLAGS_workload);
  Workload& workload = phase.workload = *preset;

  ValueError first;
  const auto check = [&](std::string_view flag, const ValueError& problem) {
    if (problem && !first && GivenFlag(flag)) first = fmt::format("--{}: {}", flag, *problem);
  };
  using std::chrono::hours;
  check("target", ReadAddress(FLAGS_target, ".", kMemcachedPort, phase.target));
  check("duration", ReadDuration(FLAGS_duration, {}, hours(240), phase.duration));
  check("timeout", ReadDuration(FLAGS_timeout, std::chrono::seconds(1), hours(1), phase.timeout));
  check("rate", ReadNumber(FLAGS_rate, 0, 1e9, phase.rate));
  check("seed", ReadCount(FLAGS_seed, 0, INT64_MAX, seed));
  check("connections", ReadCount(FLAGS_connections, 1, 1'000'000, workload.connections));
  check("depth", ReadCount(FLAGS_depth, 1, 100'000, workload.depth));
  check("keys", ReadCount(FLAGS_keys, 1, 1'000'000'000, workload.keys));
  check("keys_per_get", ReadCount(FLAGS_keys_per_get, 1, 100'000, workload.keys_per_get));
  check("value_bytes", ReadBytes(FLAGS_value_bytes, 0, 1 << 30, workload.value_bytes));
  check("zipf", ReadNumber(FLAGS_zipf, 0, 10, workload.zipf));
  check("set_percent", ReadNumber(FLAGS_set_percent, 0, 100, workload.set_percent));
  check("requests_per_connection", ReadCount(FLAGS_requests_per_connection, 0, 1'000'000'000,
                                             workload.requests_per_connection));
  check("first_key", ReadCount(FLAGS_first_key, 0, 1'000'000'000, workload.first_key));
  return first;
}

std::function<void(const Results&)> Progress(std::string_view verb) {
  if (!FLAGS_progress) return nullptr;
  return [verb, before = uint64_t{0}](const Results& so_far) mutable {
    fmt::print(stderr, "{} {:3} s  {:9} keys/s  {} misses, {} errors, {} wrong\n", verb,
               std::chrono::round<std::chrono::seconds>(so_far.elapsed).count(),
               so_far.keys - before, so_far.misses, so_far.errors, so_far.wrong_values);
    before = so_far.keys;
  };
}

Phase Preload(Phase phase) {
  constexpr size_t kBytesPerConnection = size_t{256} << 10;
  phase.preloads = true;
  phase.rate = 0;
  phase.workload.connections = 8;
  phase.workload.requests_per_connection = 0;
  phase.workload.depth = static_cast<int>(
      std::clamp<size_t>(kBytesPerConnection / (phase.workload.value_bytes + 1), 1, 256));
  phase.on_second = Progress("storing");
  return phase;
}

ValueError Main(int argc, char** argv) {
  gflags::ParseCommandLineNonHelpFlags(&argc, &argv, /*remove_flags=*/true);
  if (GivenFlag("help")) {
    fmt::print(
        "carpool-load, a load generator for memcached that checks every value.\n\n"
        "  carpool-load --target=127.0.0.1:11311 --workload=multi --duration=10s\n\n{}",
        ListFlags(__FILE__));
    return {};
  }
  if (GivenFlag("version")) {
    fmt::print("carpool-load {}\n", kRelease);
    return {};
  }
  if (argc > 1) return fmt::format("'{}' is not a flag; see --help", argv[1]);
  Phase phase{.on_second = Progress("running")};
  uint64_t seed = 0;
  if (ValueError problem = ReadFlags(phase, seed)) return problem;

  RaiseDescriptorLimit();
  // The default slack of 50 us would count as latency at a fixed rate.
  prctl(PR_SET_TIMERSLACK, 1);
  const EventFd wakeup;
  const absl::StatusOr<std::unique_ptr<Engine>> engine = MakeAnyEngine(wakeup);
  if (!engine.ok()) return std::string(engine.status().message());
  Loop loop(**engine);
  Dataset data(phase.workload, seed);

  Results results;
  if (FLAGS_preload) results = Run(loop, Preload(phase), data);
  if (results.first_problem.empty() && phase.duration > Duration())
    results = Run(loop, phase, data);
  if (results.requests > 0 || FLAGS_json) {
    fmt::print("{}", FLAGS_json ? AsJson(results, phase.workload.name) : AsText(results));
  }
  if (!results.first_problem.empty()) return phase.target.ToString() + ": " + results.first_problem;
  if (results.misses > 0 && !FLAGS_allow_misses)
    return "some keys were missing; see --allow_misses";
  return {};
}

}  // namespace
}  // namespace carpool

int main(int argc, char** argv) {
  const carpool::ValueError problem = carpool::Main(argc, argv);
  if (problem) std::fprintf(stderr, "carpool-load: %s\n", problem->c_str());
  return problem ? 1 : 0;
}
