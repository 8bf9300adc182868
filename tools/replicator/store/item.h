// One state of one key, as it travels between nodes, and the rules on which keys may travel.
#pragma once

#include <chrono>
#include <cstdint>
#include <string_view>

#include "protocol/reply_parser.h"
#include "protocol/request.h"

namespace carpool::replicator {

// When a value was written: microseconds of Unix time, by the clock of the node that took it.
using Version = uint64_t;
inline constexpr Version kUnknownVersion = 0;
inline constexpr Version kVersionsPerSecond = 1'000'000;

inline Version WallClock() {
  using std::chrono::system_clock;
  return std::chrono::floor<std::chrono::microseconds>(system_clock::now().time_since_epoch())
      .count();
}

// Its views belong to the batch that it came in.
struct Item {
  std::string_view key;
  std::string_view value;
  Version version = kUnknownVersion;
  uint32_t flags = 0;
  int64_t ttl = -1;  // seconds left; -1 is unlimited
  bool deleted = false;
  bool binary_key = false;  // its writer spelt the key in base64
  bool offered = false;     // found by a scan, so the receiver may well have it already
  bool estimated = false;   // other nodes may know the value by a lower version
};

// Keys that replicators write for themselves. They are never copied.
inline constexpr std::string_view kPrivatePrefix = "carpool-replicator:";

inline bool IsPrivate(std::string_view key) { return key.starts_with(kPrivatePrefix); }

inline constexpr size_t kMaxBase64KeyBytes = kMaxKeyBytes / 4 * 3;

// The binary protocol can store keys that are too long for base64, and that text cannot spell.
inline bool IsSpellable(std::string_view key) {
  if (key.empty() || key.size() > kMaxKeyBytes) return false;
  return key.size() <= kMaxBase64KeyBytes || !MetaRequest(Command::kMetaGet, key).meta.Has('b');
}

// Asks for all that a copy needs, without counting as a use of the item.
inline Request ReadRequest(std::string_view key) {
  Request request = MetaRequest(Command::kMetaGet, key, "vftcu");
  // The echo of the key tells whether it was stored in base64.
  if (!request.meta.Has('b')) request.meta.Add('k');
  return request;
}

// Lease placeholders and invalidated items are hits, but hold nothing that a client should get.
inline bool HoldsValue(const Reply& reply) {
  const MetaFlags& meta = reply.outcome.meta;
  return reply.kind == ReplyKind::kMetaValue && !meta.Has('X') &&
         (reply.value_bytes > 0 || !meta.Has('Z'));
}

// From the answer to ReadRequest(key).
inline Item ItemOf(std::string_view key, const Reply& reply, std::string_view value) {
  if (!HoldsValue(reply)) return {.key = key, .deleted = true};
  return {.key = key,
          .value = value,
          .flags = reply.outcome.flags,
          .ttl = reply.outcome.ttl,
          .binary_key = reply.outcome.meta.Has('b')};
}

// Stores the item, or for a deleted one a value that has already expired.
inline Request StoreRequest(const Item& item, uint32_t mark) {
  Request request = MetaRequest(Command::kMetaSet, item.key, "FTc");
  if (item.binary_key && item.key.size() <= kMaxBase64KeyBytes) request.meta.Add('b');
  request.flags = item.flags | mark;
  request.ttl = item.deleted ? -1 : TtlForCopy(item.ttl, WallClock() / kVersionsPerSecond);
  request.value_bytes = item.value.size();
  return request;
}

}  // namespace carpool::replicator
