// The bytes that replicators exchange, which docs/guides/replicator.md specifies. Numbers are
// little-endian.
#pragma once

#include <concepts>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "tools/replicator/store/item.h"

namespace carpool::replicator {

inline constexpr uint16_t kWireVersion = 1;

enum class Frame : char {
  kHello = 'H',
  kWelcome = 'W',
  kRefusal = 'R',
  kBatch = 'B',
  kAck = 'A',
};

// A sender has at most this many batches unconfirmed.
inline constexpr size_t kMaxOpenBatches = 16;

template <std::unsigned_integral... Numbers>
void Pack(std::string& bytes, Numbers... numbers) {
  const auto pack = [&](auto number) {
    for (size_t i = 0; i < sizeof(number); ++i) bytes += static_cast<char>(number >> (8 * i));
  };
  (pack(numbers), ...);
}

// Takes the numbers off `bytes`. False if there are too few.
template <std::unsigned_integral... Numbers>
bool Unpack(std::string_view& bytes, Numbers&... numbers) {
  if (bytes.size() < (sizeof(Numbers) + ...)) return false;
  const auto unpack = [&]<typename Number>(Number& number) {
    uint64_t wide = 0;
    for (size_t i = 0; i < sizeof(Number); ++i) {
      wide |= uint64_t{static_cast<uint8_t>(bytes[i])} << (8 * i);
    }
    number = static_cast<Number>(wide);
    bytes.remove_prefix(sizeof(Number));
  };
  (unpack(numbers), ...);
  return true;
}

inline constexpr uint8_t kDeletedBit = 1;
inline constexpr uint8_t kBinaryKeyBit = 2;
inline constexpr uint8_t kOfferedBit = 4;
inline constexpr uint8_t kEstimatedBit = 8;
inline constexpr uint32_t kUnlimitedTtl = UINT32_MAX;

inline void PackItem(std::string& bytes, const Item& item) {
  const auto bits = static_cast<uint8_t>(
      (item.deleted ? kDeletedBit : 0) | (item.binary_key ? kBinaryKeyBit : 0) |
      (item.offered ? kOfferedBit : 0) | (item.estimated ? kEstimatedBit : 0));
  // memcached reports an item that has just expired with a TTL that has wrapped round.
  const auto ttl = static_cast<uint32_t>(item.ttl > INT32_MAX ? 0 : item.ttl);
  Pack(bytes, bits, static_cast<uint8_t>(item.key.size()), static_cast<uint32_t>(item.value.size()),
       item.flags, ttl, item.version);
  bytes.append(item.key).append(item.value);
}

// False if the bytes are not a run of items, each of which may be stored.
inline bool UnpackItems(std::string_view bytes, std::vector<Item>& items) {
  while (!bytes.empty()) {
    Item item;
    uint8_t bits = 0;
    uint8_t key_size = 0;
    uint32_t value_size = 0;
    uint32_t ttl = 0;
    if (!Unpack(bytes, bits, key_size, value_size, item.flags, ttl, item.version) ||
        bytes.size() < size_t{key_size} + value_size) {
      return false;
    }
    item.key = bytes.substr(0, key_size);
    item.value = bytes.substr(key_size, value_size);
    bytes.remove_prefix(size_t{key_size} + value_size);
    item.ttl = ttl == kUnlimitedTtl ? -1 : int64_t{ttl};
    item.deleted = (bits & kDeletedBit) != 0;
    item.binary_key = (bits & kBinaryKeyBit) != 0;
    item.offered = (bits & kOfferedBit) != 0;
    item.estimated = (bits & kEstimatedBit) != 0;
    if (!IsSpellable(item.key) || IsPrivate(item.key) || item.version > INT64_MAX) return false;
    items.push_back(item);
  }
  return true;
}

}  // namespace carpool::replicator
