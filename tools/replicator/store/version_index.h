// Gives each item of the local memcached its version: exactly from the table while that remembers
// the key, and otherwise roughly from the cas clock. It reads no clock and touches no socket.
#pragma once

#include <algorithm>
#include <string_view>

#include "protocol/outcome.h"
#include "tools/replicator/store/cas_clock.h"
#include "tools/replicator/store/version_table.h"

namespace carpool::replicator {

class VersionIndex {
 public:
  explicit VersionIndex(size_t entries) : table_(entries) {}

  CasClock& cas_clock() { return cas_clock_; }
  // No item is older than memcached itself.
  void set_server_start(Version time) { server_start_ = time; }

  // A client stored or deleted the key. That outranks what it replaced, whatever the clocks say.
  Version OnChange(std::string_view key, Version time) {
    cas_clock_.OnActivity(time);
    const Version version = std::max(time, Recorded(key) + 1);
    table_.Put(key, version, 0, /*copy=*/false);
    return version;
  }

  // A peer's item took the place of version `replaced`. Even a delete has a `cas`, by which a read
  // from before it is known to be out of date.
  void OnCopy(std::string_view key, Version version, uint64_t cas, Version replaced) {
    if (version == kUnknownVersion) return;
    Entry* entry = table_.Find(key);
    if (entry != nullptr && !entry->copy && entry->version > replaced) {
      // The line of a client's later change has overtaken the answer to the copy.
      entry->version = std::max(entry->version, version + 1);
    } else {
      table_.Put(key, version, cas, /*copy=*/true);
    }
  }

  // Gives a version to an item that is here already.
  void Adopt(std::string_view key, Version version, uint64_t cas) {
    table_.Put(key, version, cas, /*copy=*/false);
  }

  Version Recorded(std::string_view key) {
    const Entry* entry = table_.Find(key);
    return entry == nullptr ? kUnknownVersion : entry->version;
  }

  // Whether the key's last known state is a copy with this cas value.
  bool IsCopy(std::string_view key, uint64_t cas) {
    const Entry* entry = table_.Find(key);
    return entry != nullptr && entry->copy && entry->cas == cas;
  }

  bool IsInherited(std::string_view key, uint64_t cas) {
    return cas_clock_.IsInherited(cas) && table_.Find(key) == nullptr;
  }

  // The version of the item that was just read under `key`. Unless the watcher has `settled`, the
  // item's line may be yet to come, and a guess must not exceed the time that it will bring.
  Version VersionOf(std::string_view key, uint64_t cas, Version now, bool settled = true) {
    const auto guess = [&] {
      return settled ? cas_clock_.Date(cas, now) : cas_clock_.Earliest(cas);
    };
    Entry* entry = table_.Find(key);
    if (entry == nullptr) {
      if (cas_clock_.IsOwn(cas) || !cas_clock_.Covers(cas)) return kUnknownVersion;
      // Not recorded: a scan of old items must not push the recent ones out of the table.
      return guess();
    }
    if (entry->cas >= cas) return entry->version;
    Version version = guess();
    if (entry->version >= cas_clock_.Earliest(cas)) {
      const bool is_the_reported_store = !entry->copy && entry->cas == 0;
      version = entry->version + (is_the_reported_store ? 0 : 1);
    }
    *entry = {entry->hash, std::max(version, entry->version), cas, /*copy=*/false};
    return entry->version;
  }

  // A guess at the version of an inherited item, from its last use. Peers have made no change
  // before `missed_since` that this node lacks, and any later one wins unless the item is unread,
  // so that its last use is its store.
  Version DateInherited(const Outcome& item, Version missed_since, Version now) const {
    // memcached counts whole seconds.
    const Version used = now - (item.idle_seconds * kVersionsPerSecond);
    const Version latest = std::min(used + kVersionsPerSecond, cas_clock_.start_time());
    const Version earliest = item.hit_before != 0 ? 1 : used - kVersionsPerSecond;
    return std::min(latest, std::max({earliest, server_start_, missed_since}));
  }

 private:
  using Entry = VersionTable::Entry;

  VersionTable table_;
  CasClock cas_clock_;
  Version server_start_ = 0;
};

}  // namespace carpool::replicator
