// The keys of one reactor that had large values when last seen. It may forget any of them, and now
// and then takes one key for another.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <vector>

namespace carpool {

class ValueSizes {
 public:
  // 0 unless it is known to be large.
  size_t Find(uint64_t hash) const {
    if (entries_.empty()) return 0;
    const Entry& entry = entries_[Index(hash)];
    return entry.tag == Tag(hash) ? size_t{entry.kibibytes} << 10 : 0;
  }

  void Forget(uint64_t hash) {
    if (Find(hash) != 0) entries_[Index(hash)] = {};
  }

  void Remember(uint64_t hash, size_t bytes) {
    entries_.resize(kEntries);
    entries_[Index(hash)] = {
        Tag(hash), static_cast<uint16_t>(std::min<size_t>((bytes + 1023) >> 10, UINT16_MAX))};
  }

 private:
  static constexpr size_t kEntries = 16384;

  struct Entry {
    uint16_t tag = 0;
    uint16_t kibibytes = 0;
  };

  static size_t Index(uint64_t hash) { return (hash >> 32) % kEntries; }
  static uint16_t Tag(uint64_t hash) { return hash >> 48; }

  std::vector<Entry> entries_;  // none until a large value is seen, which spares the look-ups
};

}  // namespace carpool
