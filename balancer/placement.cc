#include "balancer/placement.h"

#include <algorithm>
#include <bit>
#include <cmath>
#include <limits>
#include <map>
#include <utility>

#include "balancer/ch3.h"
#include "balancer/hash.h"

namespace carpool {
namespace {

struct Candidate {
  uint64_t name_hash;
  uint16_t index;
};

// Turns a uniform claim into an exponential waiting time, whose least falls to each server in
// proportion to its weight.
double WaitingTime(uint64_t claim, uint32_t weight) {
  return -std::log((static_cast<double>(claim >> 11) + 0.5) * 0x1p-53) / weight;
}

// The members that have a weight, by index.
std::vector<uint16_t> Present(std::span<const Placement::Member> members) {
  std::vector<uint16_t> present;
  for (size_t i = 0; i < members.size(); ++i) {
    if (members[i].weight > 0) present.push_back(i);
  }
  return present;
}

// What twemproxy sorts its servers by.
std::pair<size_t, std::string_view> Rank(const Placement::Member& member) {
  return {member.name.size(), member.name};
}

// Lamping and Veach's jump consistent hash.
size_t JumpBucket(uint64_t state, size_t buckets) {
  for (size_t bucket = 0;;) {
    state = state * 2862933555777941757 + 1;
    const double stride = 0x1p31 / static_cast<double>((state >> 33) + 1);
    const auto next = static_cast<size_t>(static_cast<double>(bucket + 1) * stride);
    if (next >= buckets) return bucket;
    bucket = next;
  }
}

std::string_view Tagged(std::string_view key, std::string_view tag) {
  const size_t opener = tag.size() == 2 ? key.find(tag[0]) : std::string_view::npos;
  if (opener == std::string_view::npos) return key;
  const std::string_view rest = key.substr(opener + 1);
  const size_t length = rest.find(tag[1]);
  return length == 0 || length == std::string_view::npos ? key : rest.substr(0, length);
}

}  // namespace

Placement::Placement(std::span<const Member> members, PlacementScheme scheme)
    : is_default_(scheme == PlacementScheme()), scheme_(std::move(scheme)) {
  switch (scheme_.distribution) {
    case Distribution::kRendezvous: AwardSlots(members); break;
    case Distribution::kKetama: AddKetamaPoints(members); break;
    case Distribution::kModula: AddModulaPoints(members); break;
    case Distribution::kJump:
    case Distribution::kCh3:
      for (const uint16_t i : Present(members)) AddPoint(points_.size(), i);
  }
}

void Placement::AwardSlots(std::span<const Member> members) {
  width_ = std::bit_ceil<unsigned>(std::bit_width(members.size() - 1));
  owners_.resize(kSlots * width_ / 16);
  if (members.size() == 1) return;
  // Among equal weights the highest claim wins, which saves a logarithm per server and slot.
  std::map<uint32_t, std::vector<Candidate>> by_weight;
  for (const uint16_t i : Present(members)) {
    by_weight[members[i].weight].push_back({Hash(members[i].name), i});
  }
  for (size_t slot = 0; slot < kSlots; ++slot) {
    double least = std::numeric_limits<double>::infinity();
    uint16_t owner = 0;
    for (const auto& [weight, candidates] : by_weight) {
      uint64_t best_claim = 0;
      uint16_t best = candidates.front().index;
      for (const Candidate& candidate : candidates) {
        const uint64_t claim = RendezvousScore(candidate.name_hash, slot);
        if (claim <= best_claim) continue;
        best_claim = claim;
        best = candidate.index;
      }
      const double time = WaitingTime(best_claim, weight);
      if (time >= least) continue;
      least = time;
      owner = best;
    }
    owners_[slot * width_ / 16] |= owner << slot * width_ % 16;
  }
}

void Placement::AddKetamaPoints(std::span<const Member> members) {
  const std::vector<uint16_t> present = Present(members);
  uint64_t total_weight = 0;
  for (const Member& member : members) total_weight += member.weight;
  for (const uint16_t i : present) {
    // Each step must round as a float does: 25 equal servers get 39 digests each, not 40.
    const float share = static_cast<float>(members[i].weight) / static_cast<float>(total_weight);
    const auto digests = static_cast<size_t>(share * 160 / 4 * static_cast<float>(present.size()));
    for (size_t digest = 0; digest < digests; ++digest) {
      for (const uint32_t word : Md5Words(members[i].name + "-" + std::to_string(digest))) {
        AddPoint(word, i);
      }
    }
  }
  std::ranges::sort(points_, [&](Point one, Point other) {
    if (one.value != other.value) return one.value < other.value;
    return Rank(members[one.owner]) < Rank(members[other.owner]);
  });
}

void Placement::AddModulaPoints(std::span<const Member> members) {
  std::vector<uint16_t> present = Present(members);
  std::ranges::sort(present, {}, [&](uint16_t i) { return Rank(members[i]); });
  uint64_t total_weight = 0;
  for (const uint16_t i : present) {
    total_weight += members[i].weight;
    AddPoint(total_weight - 1, i);
  }
}

size_t Placement::PickByScheme(std::string_view key, uint64_t key_hash) const {
  const std::string_view part = Tagged(key, scheme_.hash_tag);
  if (scheme_.distribution == Distribution::kCh3)
    return points_[Ch3(BeforeHashStop(part), points_.size())].owner;
  if (scheme_.hash == KeyHash::kXxh3 && part.size() == key.size()) return Pick(key_hash);
  return Pick(Hash(scheme_.hash, part));
}

size_t Placement::PointOwner(uint64_t hash) const {
  if (scheme_.distribution == Distribution::kJump) {
    return points_[JumpBucket(hash, points_.size())].owner;
  }
  const uint64_t value = scheme_.distribution == Distribution::kModula
                             ? hash % (points_.back().value + uint64_t{1})
                             : static_cast<uint32_t>(hash);
  const auto next =
      std::ranges::partition_point(points_, [&](Point point) { return point.value < value; });
  return next == points_.end() ? points_.front().owner : next->owner;
}

}  // namespace carpool
