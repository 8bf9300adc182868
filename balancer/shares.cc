#include "balancer/shares.h"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace carpool {

Score PowerScore(double exponent) {
  return [exponent](double bytes) { return std::pow(bytes, exponent); };
}

Score LogScore() {
  return [](double bytes) { return std::log1p(bytes); };
}

std::vector<double> ComputeShares(std::span<const uint64_t> bytes, const Score& score,
                                  double min_percent) {
  if (bytes.empty()) return {};
  const auto count = static_cast<double>(bytes.size());
  const double floor = std::max(0.0, min_percent / 100);
  std::vector<double> shares;
  for (const uint64_t used : bytes) {
    const double points = score(static_cast<double>(used));
    shares.push_back(std::isfinite(points) ? std::max(0.0, points) : 0);
  }
  const double top = std::ranges::max(shares);
  if (top == 0 || floor * count >= 1) {
    std::ranges::fill(shares, 1 / count);
    return shares;
  }
  // Scaled so that huge scores cannot overflow their sum.
  for (double& share : shares) share /= top;

  // Lifting one replica to the floor takes from the rest, and can push the next one under it.
  std::vector<double> ascending = shares;
  std::ranges::sort(ascending);
  double reads_left = 1;
  double points_left = std::reduce(shares.begin(), shares.end());
  for (const double points : ascending) {
    if (points * reads_left >= floor * points_left) break;
    reads_left -= floor;
    points_left -= points;
  }
  for (double& share : shares) share = std::max(floor, share * reads_left / points_left);
  return shares;
}

}  // namespace carpool
