// Remembers which replica missed a key for which client, so that the set which follows can go back
// there. It has a fixed size, and may forget: a fill that is not recognised is an ordinary store.
#pragma once

#include <algorithm>
#include <chrono>
#include <cstdint>
#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "balancer/hash.h"
#include "proxy/core/operation.h"

namespace carpool {

class MissMemory {
 public:
  struct Miss {
    uint32_t replica = 0;
    bool lost = false;  // the replica may well have the key
  };

  void Remember(const Operation& operation, Miss miss, Instant now) {
    Entry* entry = Find(operation);
    if (entry == nullptr) {
      const std::span<Entry> set = SetOf(operation);
      entry = &*std::ranges::min_element(set, {}, &Entry::expires_at);
    }
    *entry = {Fingerprint(operation), now + kLifetime, miss};
  }

  // Forgets the client's miss of the operation's key, and returns it if it was recent.
  std::optional<Miss> Take(const Operation& operation, Instant now) {
    Entry* found = Find(operation);
    if (found == nullptr) return {};
    const Entry entry = std::exchange(*found, {});
    return now < entry.expires_at ? std::optional(entry.miss) : std::nullopt;
  }

 private:
  static constexpr Duration kLifetime = std::chrono::seconds(10);
  static constexpr size_t kWays = 4;

  struct Entry {
    uint64_t fingerprint = 0;
    Instant expires_at;
    Miss miss;
  };

  static uint64_t Fingerprint(const Operation& operation) {
    return Claim(operation.hash, operation.origin.client);
  }
  std::span<Entry> SetOf(const Operation& operation) {
    return std::span(entries_).subspan(Fingerprint(operation) * kWays % entries_.size(), kWays);
  }
  Entry* Find(const Operation& operation) {
    const std::span<Entry> set = SetOf(operation);
    const auto entry = std::ranges::find(set, Fingerprint(operation), &Entry::fingerprint);
    return entry == set.end() ? nullptr : &*entry;
  }

  std::vector<Entry> entries_ = std::vector<Entry>(size_t{1} << 16);
};

}  // namespace carpool
