// Consistent hashing of keys onto weighted servers.
//
// A key's hash picks one of 65,536 slots, and each slot belongs to the server that wins it by
// weighted rendezvous. So a look-up is one load, the order of the list does not matter, and adding
// or removing a server moves only that server's keys.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <string>
#include <vector>

namespace carpool {

class Placement {
 public:
  static constexpr size_t kSlots = size_t{1} << 16;

  struct Member {
    std::string name;
    uint32_t weight = 1;

    bool operator==(const Member&) const = default;
  };

  // Takes 1 to 65,536 members with distinct names and positive weights.
  explicit Placement(std::span<const Member> members);

  // The index of the member that holds the key with this Hash().
  size_t Pick(uint64_t key_hash) const {
    const size_t bit = key_hash % kSlots * width_;
    return (owners_[bit / 16] >> bit % 16) & ((1U << width_) - 1);
  }

 private:
  // Owners are packed as tightly as their number allows, since a look-up is a cache miss otherwise.
  unsigned width_;
  std::vector<uint16_t> owners_;
};

}  // namespace carpool
