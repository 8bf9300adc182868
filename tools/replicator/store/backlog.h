// The keys that one peer is owed, oldest first, each once however often it changes.
#pragma once

#include <algorithm>
#include <cstdint>
#include <deque>
#include <string>
#include <string_view>
#include <unordered_map>
#include <utility>

#include "tools/replicator/store/item.h"

namespace carpool::replicator {

struct Owed {
  std::string key;
  Version since = kUnknownVersion;  // its first change that the peer lacks
  Version version = kUnknownVersion;
  uint64_t after_cas = 0;  // a scan of the stores after this would find it
  uint32_t bytes = 0;
  bool deleted = false;  // by any of its changes
  bool repair = false;   // not a change, but a key on which the nodes may disagree
};

class Backlog {
 public:
  size_t size() const { return queue_.size(); }
  const std::deque<Owed>& queue() const { return queue_; }

  void Add(Owed owed) {
    const auto found = index_.find(owed.key);
    if (found == index_.end()) {
      Owed& added = queue_.emplace_back(std::move(owed));
      index_.emplace(added.key, &added);
      return;
    }
    Owed& known = *found->second;
    known.since = std::min(known.since, owed.since);
    known.after_cas = std::min(known.after_cas, owed.after_cas);
    known.repair |= owed.repair;
    // memcached's workers log in turn, so a store's line can come after that of a later delete.
    known.deleted |= owed.deleted;
    if (owed.version < known.version) return;
    known.version = owed.version;
    known.bytes = owed.bytes;
  }

  Owed Pop() {
    index_.erase(queue_.front().key);
    Owed owed = std::move(queue_.front());
    queue_.pop_front();
    return owed;
  }

 private:
  std::deque<Owed> queue_;
  std::unordered_map<std::string_view, Owed*> index_;
};

}  // namespace carpool::replicator
