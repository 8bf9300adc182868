// What one reactor's plain clients cannot keep for themselves: the token that came with each miss,
// for the set that follows it. The leases themselves live in memcached.
//
// It has a bounded size, and may forget: a fill that is not recognised is an ordinary store.
#pragma once

#include <absl/container/flat_hash_map.h>

#include <optional>

#include "proxy/core/reactor_context.h"

namespace carpool {

// What the routes on the way of a miss leave for its fill. Each names its own places.
class FillToken {
 public:
  void Add(uint64_t place, uint64_t cas = 0) { parts_.emplace_back(place, cas); }
  // The last that was added.
  std::optional<uint64_t> Find(uint64_t place) const {
    const auto part = std::ranges::find(parts_.rbegin(), parts_.rend(), place, &Part::first);
    return part == parts_.rend() ? std::nullopt : std::optional(part->second);
  }

  // No client will see the placeholder's cas value, so it may lie on any replica.
  bool any_replica = false;
  bool after_miss = false;  // the replicas have just been asked for the key

 private:
  friend class FillTracker;
  using Part = std::pair<uint64_t, uint64_t>;

  absl::InlinedVector<Part, 1> parts_;
};

class FillTracker {
 public:
  struct Miss {
    uint64_t cas = 0;  // of its placeholder; 0 if it has none
    FillToken token;
    bool granted = false;   // the client is the one that the others wait for
    bool unfilled = false;  // the key is marked as one that nobody fills
    bool lost = false;      // with a datagram, so the server may well have the key
    Instant at;
    Instant forget_at;
  };

  explicit FillTracker(ReactorContext& reactor) : reactor_(reactor) {}

  // Each of these is about the operation's client and key. `owner` tells apart the routes that
  // note the same miss, and is 0 for leases.
  void Note(const Operation& operation, const Miss& miss, uint64_t owner = 0);
  std::optional<Miss> Take(const Operation& operation, uint64_t owner = 0) {
    return young_.empty() && old_.empty() ? std::nullopt : TakeNoted(operation, owner);
  }
  bool Holds(const Operation& operation, uint64_t cas) const;
  // Forgets all of the client's misses.
  void OnFlush(const Operation& operation);

  // When the client's wait ends. All keys of one get share it.
  Instant WaitEnd(const Operation& operation, Duration wait);
  // Clients wait for keys only in rising order of hash, past the leases that they were granted
  // `since`. So none waits for a client that is waiting for it.
  bool MayWait(const Operation& operation, Instant since) const;

  // The client has gone. Returns the operations that give back its unfilled leases.
  std::vector<OperationPtr> Leave(uint64_t client);

  // The client's misses, for the process that its connection goes to.
  std::string Export(uint64_t client);
  void Import(uint64_t client, std::string_view misses);

 private:
  struct NotedMiss {
    uint64_t client;
    uint64_t hash;
    uint64_t owner;
    Miss miss;
  };
  struct Grant {
    std::string key;
    uint64_t hash;
    uint64_t cas;
    Instant at;
    Instant forget_at;
  };
  struct Client {
    std::vector<Grant> grants;  // the latest
    Instant flushed_at = Instant::min();
    uint32_t draw = 0;  // of the get that waits until `wait_end`
    Instant wait_end = Instant::min();
  };

  void Remember(const NotedMiss& noted);
  std::optional<Miss> TakeNoted(const Operation& operation, uint64_t owner);

  ReactorContext& reactor_;
  // When the young generation is full, the old one is forgotten.
  absl::flat_hash_map<uint64_t, NotedMiss> young_;
  absl::flat_hash_map<uint64_t, NotedMiss> old_;
  Instant all_forgotten_at_;
  absl::flat_hash_map<uint64_t, Client> clients_;
  // The fingerprints by client, from the first Export() on.
  std::optional<absl::flat_hash_map<uint64_t, std::vector<uint64_t>>> by_client_;
};

}  // namespace carpool
