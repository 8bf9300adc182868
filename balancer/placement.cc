#include "balancer/placement.h"

#include <bit>
#include <cmath>
#include <limits>
#include <map>

#include "balancer/hash.h"

namespace carpool {
namespace {

struct Bidder {
  uint64_t name_hash;
  uint16_t index;
};

// Turns a uniform claim into an exponential waiting time, whose least falls to each server in
// proportion to its weight.
double WaitingTime(uint64_t claim, uint32_t weight) {
  return -std::log((static_cast<double>(claim >> 11) + 0.5) * 0x1p-53) / weight;
}

}  // namespace

Placement::Placement(std::span<const Member> members)
    : width_(std::bit_ceil<unsigned>(std::bit_width(members.size() - 1))),
      owners_(kSlots * width_ / 16) {
  if (members.size() == 1) return;
  // Among equal weights the highest claim wins, which saves a logarithm per server and slot.
  std::map<uint32_t, std::vector<Bidder>> by_weight;
  for (size_t i = 0; i < members.size(); ++i) {
    by_weight[members[i].weight].push_back({Hash(members[i].name), static_cast<uint16_t>(i)});
  }
  for (size_t slot = 0; slot < kSlots; ++slot) {
    double least = std::numeric_limits<double>::infinity();
    uint16_t owner = 0;
    for (const auto& [weight, bidders] : by_weight) {
      uint64_t best_claim = 0;
      uint16_t best = bidders.front().index;
      for (const Bidder& bidder : bidders) {
        const uint64_t claim = Claim(bidder.name_hash, slot);
        if (claim <= best_claim) continue;
        best_claim = claim;
        best = bidder.index;
      }
      const double time = WaitingTime(best_claim, weight);
      if (time >= least) continue;
      least = time;
      owner = best;
    }
    owners_[slot * width_ / 16] |= owner << slot * width_ % 16;
  }
}

}  // namespace carpool
