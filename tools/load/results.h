// What a load observed.
#pragma once

#include <array>
#include <cstdint>
#include <string>
#include <string_view>

#include "proxy/runtime/engine.h"

namespace carpool {

// Latencies, to within 1 part in 64.
class Histogram {
 public:
  void Record(Duration latency);
  // The latency that `fraction` of those recorded do not exceed, rounded up.
  Duration Percentile(double fraction) const;

 private:
  static constexpr int kStepBits = 6;

  std::array<uint64_t, (64 << kStepBits)> counts_{};
  uint64_t total_ = 0;
  Duration longest_{};
};

struct Results {
  uint64_t requests = 0;
  uint64_t keys = 0;
  uint64_t misses = 0;
  uint64_t errors = 0;
  uint64_t wrong_values = 0;
  uint64_t unsent = 0;  // were due at a fixed rate, and found no room before the end
  Duration elapsed{};
  Histogram latency;
  std::string first_problem;

  void Note(uint64_t& count, std::string_view problem) {
    ++count;
    if (first_problem.empty()) first_problem = problem;
  }
};

std::string AsText(const Results& results);
std::string AsJson(const Results& results, std::string_view workload);

}  // namespace carpool
