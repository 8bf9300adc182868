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
  size_t Pick(uint64_t key_hash) const { return owners_[key_hash % kSlots]; }

 private:
  std::vector<uint16_t> owners_;
};

}  // namespace carpool
