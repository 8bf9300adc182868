// The writes that go on after their clients were answered. A client's next command on that key
// waits here until they end, so that it cannot overtake them, and its flush_all waits for all of
// them.
#pragma once

#include <absl/container/flat_hash_map.h>

#include <utility>
#include <vector>

#include "proxy/core/route.h"

namespace carpool {

class BackgroundWrites {
 public:
  // Both take an operation with the write's client and key.
  void Begin(const Operation& write) {
    for (const uint64_t hash : {write.hash, kAnyKey}) ++open_[{write.context.client, hash}].writes;
  }
  void End(const Operation& write) {
    for (const uint64_t hash : {write.hash, kAnyKey}) {
      const auto entry = open_.find(Key(write.context.client, hash));
      if (--entry->second.writes > 0) continue;
      const auto ended = open_.extract(entry);
      for (const auto& [route, operation] : ended.mapped().waiting) route->Send(*operation);
    }
  }

  void SendInOrder(Route& route, Operation& operation) {
    if (open_.empty()) return route.Send(operation);
    const bool flushes = operation.request.command == Command::kFlushAll;
    const auto entry =
        open_.find(Key(operation.context.client, flushes ? kAnyKey : operation.hash));
    if (entry == open_.end()) return route.Send(operation);
    entry->second.waiting.emplace_back(&route, &operation);
  }

 private:
  using Key = std::pair<uint64_t, uint64_t>;
  struct Entry {
    int writes = 0;
    std::vector<std::pair<Route*, Operation*>> waiting;
  };

  static constexpr uint64_t kAnyKey = 0;

  absl::flat_hash_map<Key, Entry> open_;
};

}  // namespace carpool
