// Divides reads between replicas by the memory that their keys use, so that an empty replica gets
// few reads and earns more as it fills.
#pragma once

#include <cstdint>
#include <functional>
#include <span>
#include <vector>

namespace carpool {

// Scores a replica from its bytes in use. A result that is negative or not finite counts as zero.
using Score = std::function<double(double bytes)>;

// bytes^exponent: 1 is linear, 0.5 the square root, and 0 makes all replicas equal.
Score PowerScore(double exponent);
// log(1 + bytes)
Score LogScore();

// Each replica's fraction of the reads: its score over the sum of the scores, but at least
// `min_percent`. The fractions add up to one. They are equal if every score is zero, or if the
// floors add up to 100 or more.
std::vector<double> ComputeShares(std::span<const uint64_t> bytes, const Score& score,
                                  double min_percent);

}  // namespace carpool
