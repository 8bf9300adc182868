// Runs seeds of the simulation. docs/internals/testing.md says what it does.
#include <fmt/core.h>
#include <fnmatch.h>
#include <gflags/gflags.h>
#include <unistd.h>

#include <csignal>
#include <cstdio>
#include <string>

#include "tests/simulation/simulation.h"

DEFINE_uint64(seed, 1, "the first");
DEFINE_uint64(seeds, 1, "how many");
DEFINE_string(only, "*", "run only the seeds whose layout, as a failure names it, fits this glob");
DEFINE_bool(trace, false, "print every packet, fault and log line");
DEFINE_bool(keep_going, false, "print one line for each failure, and go on");

namespace {

std::string last_words;

void OnCrash(int signal) {
  std::signal(signal, SIG_DFL);
  if (write(STDERR_FILENO, last_words.data(), last_words.size()) < 0) _exit(1);
  std::raise(signal);
}

}  // namespace

int main(int argc, char** argv) {
  using carpool::simulation::Simulate;
  gflags::ParseCommandLineFlags(&argc, &argv, /*remove_flags=*/true);
  for (const int signal : {SIGABRT, SIGALRM, SIGSEGV}) std::signal(signal, OnCrash);
  size_t seeds = 0;
  size_t events = 0;
  size_t failures = 0;
  for (uint64_t seed = FLAGS_seed; seed < FLAGS_seed + FLAGS_seeds; ++seed) {
    const std::string layout = carpool::simulation::DescribeLayout(seed);
    if (fnmatch(FLAGS_only.c_str(), layout.c_str(), 0) != 0) continue;
    ++seeds;
    last_words = fmt::format("replay it with: tools/simulate --seed={} --trace\n", seed);
    alarm(120);  // for a loop that never ends
    carpool::simulation::Verdict verdict = Simulate(seed, FLAGS_trace);
    if (seed % 100 == 0 && Simulate(seed, false).digest != verdict.digest)
      verdict.failure = "it does not replay";
    events += verdict.events;
    if (verdict.failure.empty()) continue;
    ++failures;
    if (FLAGS_keep_going)
      verdict.failure.resize(std::min(verdict.failure.size(), verdict.failure.find('\n')));
    fmt::print("seed {} ({}): {}\n{}", seed, layout, verdict.failure,
               FLAGS_keep_going ? "" : last_words);
    std::fflush(stdout);
    if (!FLAGS_keep_going) return 1;
  }
  fmt::print("{} seeds, {} events, {} failures\n", seeds, events, failures);
  return failures == 0 ? 0 : 1;
}
