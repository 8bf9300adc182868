// The versions of the keys that changed last, in fixed memory. Keys are known by their hash alone.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <string_view>
#include <vector>

#include "balancer/hash.h"
#include "tools/replicator/store/item.h"

namespace carpool::replicator {

class VersionTable {
 public:
  struct Entry {
    uint64_t hash = 0;
    Version version = kUnknownVersion;  // which also marks a free entry
    uint64_t cas : 63 = 0;              // of the item that has this version; 0 if not known
    bool copy : 1 = false;              // it came from a peer
  };

  explicit VersionTable(size_t entries) : sets_((entries + kWays - 1) / kWays) {}

  Entry* Find(std::string_view key) {
    const uint64_t hash = Hash(key);
    Set& set = sets_[hash % sets_.size()];
    auto* const found = std::ranges::find(set, hash, &Entry::hash);
    return found == set.end() || found->version == kUnknownVersion ? nullptr : found;
  }

  // A new key takes the place of the one in its set that was put longest ago.
  void Put(std::string_view key, Version version, uint64_t cas, bool copy) {
    const uint64_t hash = Hash(key);
    Set& set = sets_[hash % sets_.size()];
    auto* const place = std::ranges::find(set.begin(), set.end() - 1, hash, &Entry::hash);
    std::move_backward(set.begin(), place, place + 1);
    set.front() = {hash, version, cas, copy};
  }

 private:
  static constexpr size_t kWays = 8;
  using Set = std::array<Entry, kWays>;

  std::vector<Set> sets_;
};

}  // namespace carpool::replicator
