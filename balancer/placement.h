// Which of a pool's weighted servers holds a key.
//
// By default a key's hash picks one of 65,536 slots, and each slot belongs to the server that wins
// it by weighted rendezvous. So a look-up is one load, the order of the list does not matter, and
// adding or removing a server moves only that server's keys. The other distributions are there to
// agree with the programs that filled a cache before carpool came.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "balancer/key_hash.h"

namespace carpool {

enum class Distribution : uint8_t {
  kRendezvous,
  kKetama,  // twemproxy's; with MD5, also libmemcached's weighted ketama
  kModula,  // twemproxy's
  kJump,    // the memcached proxy's: by position in the list, whatever the names and weights
  kCh3,     // mcrouter's: by position too, and with its own hash of the key up to any "|#|"
};

inline constexpr auto kDistributionNames =
    std::to_array<std::string_view>({"rendezvous", "ketama", "modula", "jump", "ch3"});

constexpr std::string_view Name(Distribution distribution) {
  return kDistributionNames[static_cast<size_t>(distribution)];
}

struct PlacementScheme {
  Distribution distribution = Distribution::kRendezvous;
  KeyHash hash = KeyHash::kXxh3;
  // Empty, or an opener and a closer. If a key has something between them, only that is hashed.
  std::string hash_tag;

  bool operator==(const PlacementScheme&) const = default;
};

class Placement {
 public:
  static constexpr size_t kSlots = size_t{1} << 16;

  struct Member {
    std::string name;
    uint32_t weight = 1;  // with 0, keys are placed as if it were not listed

    bool operator==(const Member&) const = default;
  };

  // Takes 1 to 65,536 members with distinct names, of which at least one has a weight.
  explicit Placement(std::span<const Member> members, PlacementScheme scheme = {});

  // The index of the member that holds the key. `key_hash` is Hash(key).
  size_t Pick(std::string_view key, uint64_t key_hash) const {
    return is_default_ ? SlotOwner(key_hash) : PickByScheme(key, key_hash);
  }
  // The same, from the scheme's own hash of the key or its tag. Only by default is that Hash(key).
  // ch3 has no such hash, and needs the key.
  size_t Pick(uint64_t scheme_hash) const {
    return points_.empty() ? SlotOwner(scheme_hash) : PointOwner(scheme_hash);
  }

  const PlacementScheme& scheme() const { return scheme_; }

 private:
  // A member holds the values after the point before, up to its own.
  struct Point {
    uint64_t value : 48;
    uint64_t owner : 16;
  };

  void AwardSlots(std::span<const Member> members);
  void AddKetamaPoints(std::span<const Member> members);
  void AddModulaPoints(std::span<const Member> members);
  void AddPoint(uint64_t value, uint16_t owner) { points_.push_back({value, owner}); }

  size_t PickByScheme(std::string_view key, uint64_t key_hash) const;
  size_t PointOwner(uint64_t hash) const;
  size_t SlotOwner(uint64_t hash) const {
    const size_t bit = hash % kSlots * width_;
    return (owners_[bit / 16] >> bit % 16) & ((1U << width_) - 1);
  }

  bool is_default_;
  // Owners are packed as tightly as their number allows, since a look-up is a cache miss otherwise.
  unsigned width_ = 0;
  std::vector<uint16_t> owners_;
  std::vector<Point> points_;  // for every distribution but rendezvous
  PlacementScheme scheme_;
};

}  // namespace carpool
