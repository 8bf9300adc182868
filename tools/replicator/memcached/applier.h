// Stores peers' items in the local memcached, each only if it is newer than what is there.
//
// It reads the key, lets the watcher catch up if a client may just have written it, compares the
// versions, and stores on condition that the key is still as it was read.
#pragma once

#include <algorithm>
#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "tools/replicator/memcached/local_memcached.h"
#include "tools/replicator/store/backlog.h"

namespace carpool::replicator {

// Items that a memcached would not store.
struct Refusals {
  // Takes the answer to a store, which is an error.
  void Add(const Item& item, const Reply& reply, Metrics& metrics);

  uint32_t count = 0;
  std::string example;
};

// Logs refusals, but not more than once in a while.
class RefusalLog {
 public:
  void Note(const std::string& server, const Refusals& refusals, Instant now);

 private:
  Instant quiet_until_;
};

class Applier {
 public:
  enum class Source : uint8_t { kReplicator, kMemcached };
  using OnDone = std::function<void(const Refusals&)>;

  // `on_repair` is told of a key on which the nodes may disagree, to send it to them all.
  Applier(LocalMemcached& node, std::function<void(const Owed&)> on_repair)
      : memcached_(node), on_repair_(std::move(on_repair)) {}

  // False if the packed items are malformed, and then none is stored. It may call `on_done` at
  // once.
  bool Deliver(std::string items, Source source, OnDone on_done);

  // A peer knows that this node had all its changes up to `time`, and perhaps none since.
  void OnMissedSince(Version time) { missed_since_ = std::min(missed_since_, time); }

 private:
  struct Local {
    Outcome outcome;      // its cas is 0 if the key is not there
    uint64_t digest = 0;  // 0 if it holds no value
    uint32_t bytes = 0;
    Version version = kUnknownVersion;
    bool may_be_newer = false;  // than the item that replaces it
  };
  struct Delivery {
    std::string bytes;
    std::vector<Item> items;    // those not yet decided
    std::vector<Local> locals;  // what was read for each
    std::vector<Item> unread;   // at first all, and then those whose keys changed under the read
    uint64_t stores_before_read = 0;
    int reads = 0;
    Source source = Source::kReplicator;
    Refusals refusals;
    OnDone on_done;
  };
  using Job = std::shared_ptr<Delivery>;

  void Read(const Job& job);
  bool NeedsWatcher(const Item& item, const Local& local);
  void Decide(const Job& job);
  bool Wins(const Item& item, Local& local, Source source, Version now);
  bool Renews(const Item& item, const Local& local);
  void OnStored(Delivery& delivery, const MemcachedClient::Answer& answer);
  void Repair(std::string_view key, Version version, uint32_t bytes);

  LocalMemcached& memcached_;
  std::function<void(const Owed&)> on_repair_;
  Version missed_since_ = UINT64_MAX;
  uint64_t stores_ = 0;
  // By a key's hash, the count of `stores_` at the last store that may have been of that key.
  std::vector<uint64_t> last_stores_ = std::vector<uint64_t>(1 << 16);
  RefusalLog refusal_log_;
};

}  // namespace carpool::replicator
