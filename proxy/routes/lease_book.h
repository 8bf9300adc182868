// What one reactor's plain clients cannot keep for themselves: the token that came with each miss,
// for the set that follows it. The leases themselves live in memcached.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "proxy/core/operation.h"
#include "proxy/core/workshop.h"

namespace carpool {

class LeaseBook {
 public:
  struct Miss {
    uint64_t token = 0;  // 0 if no fill may be stored
    uint16_t replica = 0;
    bool granted = false;  // the client is the one that the others wait for
    Instant at;
    Instant forget_at;
  };

  explicit LeaseBook(Workshop& workshop) : workshop_(workshop) {}

  // Each of these is about the operation's client and key.
  void Note(const Operation& operation, const Miss& miss);
  std::optional<Miss> Take(const Operation& operation) {
    return young_.empty() && old_.empty() ? std::nullopt : TakeNoted(operation);
  }
  bool Holds(const Operation& operation, uint64_t token) const;
  // Forgets all of the client's misses.
  void OnFlush(const Operation& operation);

  // When the client's wait ends. All keys of one get share it.
  Instant WaitEnd(const Operation& operation, Duration wait);
  // Clients wait for keys only in rising order of hash, past the leases that they were granted
  // `since`. So none waits for a client that is waiting for it.
  bool MayWait(const Operation& operation, Instant since) const;

  // The client has gone. Returns the operations that give back its unfilled leases.
  std::vector<OperationPtr> Leave(uint64_t client);

 private:
  struct Grant {
    std::string key;
    uint64_t hash;
    Miss miss;
  };
  struct Client {
    std::vector<Grant> grants;  // the latest
    Instant flushed_at = Instant::min();
    uint32_t draw = 0;  // of the get that waits until `wait_end`
    Instant wait_end = Instant::min();
  };

  std::optional<Miss> TakeNoted(const Operation& operation);

  Workshop& workshop_;
  // When the young generation is full, the old one is forgotten.
  absl::flat_hash_map<uint64_t, Miss> young_;
  absl::flat_hash_map<uint64_t, Miss> old_;
  Instant all_forgotten_at_;
  absl::flat_hash_map<uint64_t, Client> clients_;
};

}  // namespace carpool
