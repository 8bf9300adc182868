// One run, from one seed: calm traffic, a storm of faults, time to recover, and calm traffic again.
#pragma once

#include <cstdint>
#include <string>

namespace carpool::simulation {

struct Verdict {
  std::string failure;  // empty if every promise held
  size_t events = 0;
  uint64_t digest = 0;  // of the history
};

// What the seed draws, in a few words.
std::string DescribeLayout(uint64_t seed);

// With `trace` it prints every packet, fault and log line.
Verdict Simulate(uint64_t seed, bool trace);

}  // namespace carpool::simulation
