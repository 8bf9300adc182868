#include "tools/load/results.h"

#include <fmt/core.h>

#include <algorithm>
#include <bit>
#include <cmath>
#include <utility>

namespace carpool {
namespace {

constexpr auto kPercentiles = std::to_array<std::pair<std::string_view, double>>(
    {{"p50", 0.5}, {"p90", 0.9}, {"p95", 0.95}, {"p99", 0.99}, {"p99.9", 0.999}, {"max", 1}});

double PerSecond(uint64_t count, const Results& results) {
  return count == 0 ? 0 : static_cast<double>(count) / InSeconds(results.elapsed);
}

}  // namespace

void Histogram::Record(Duration latency) {
  const auto nanos = static_cast<uint64_t>(std::max(latency, Duration()).count());
  const auto shift = std::bit_width(nanos >> (kStepBits + 1));
  ++counts_[(shift << kStepBits) + (nanos >> shift)];
  ++total_;
  longest_ = std::max(longest_, latency);
}

Duration Histogram::Percentile(double fraction) const {
  const auto wanted = static_cast<uint64_t>(std::ceil(fraction * static_cast<double>(total_)));
  size_t bucket = 0;
  for (uint64_t seen = counts_[0]; seen < wanted;) seen += counts_[++bucket];
  const size_t shift = std::max<size_t>(bucket >> kStepBits, 1) - 1;
  return std::min(longest_, Duration(((bucket - (shift << kStepBits) + 1) << shift) - 1));
}

std::string AsText(const Results& results) {
  std::string text = fmt::format("{:.0f} keys/s, {:.0f} requests/s over {:.2f} s\nlatency in us:",
                                 PerSecond(results.keys, results),
                                 PerSecond(results.requests, results), InSeconds(results.elapsed));
  for (const auto& [name, fraction] : kPercentiles) {
    text += fmt::format("  {} {:.0f}", name, 1e6 * InSeconds(results.latency.Percentile(fraction)));
  }
  text += fmt::format("\n{} misses, {} errors, {} wrong values\n", results.misses, results.errors,
                      results.wrong_values);
  if (results.unsent > 0)
    text += fmt::format("{} requests fell behind the rate and were never sent\n", results.unsent);
  return text;
}

std::string AsJson(const Results& results, std::string_view workload) {
  std::string latency;
  for (const auto& [name, fraction] : kPercentiles) {
    latency += fmt::format(R"({}"{}": {:.1f})", latency.empty() ? "" : ", ", name,
                           1e6 * InSeconds(results.latency.Percentile(fraction)));
  }
  return fmt::format(
      R"({{"workload": "{}", "seconds": {:.3f}, "requests": {}, "keys": {}, )"
      R"("keys_per_second": {:.0f}, "misses": {}, "errors": {}, "wrong_values": {}, )"
      R"("unsent": {}, "latency_us": {{{}}}}})"
      "\n",
      workload, InSeconds(results.elapsed), results.requests, results.keys,
      PerSecond(results.keys, results), results.misses, results.errors, results.wrong_values,
      results.unsent, latency);
}

}  // namespace carpool
