// What a server can do, and what it holds, as the control thread last found them.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>

#include "protocol/request.h"
#include "proxy/runtime/version.h"

namespace carpool {

// Most defaults are those of a current memcached. They stand until the server has been surveyed.
struct ServerTraits {
  bool surveyed = false;
  std::string version;  // in its own words
  bool tells_version = true;
  bool has_gat = true;
  bool has_meta_get = true;
  bool has_meta = true;
  bool has_flag_p = true;
  bool has_full_meta_get = true;
  // Whether an item can be stored or removed on condition of a cas value that was just read.
  bool has_cas = true;
  bool takes_flush = true;
  bool evicts = true;
  // A proxy's error is about one request. memcached's own drops the replies before it.
  bool is_proxy = false;
  bool takes_batches = false;          // twemproxy would lose hits, so it waits for the survey
  int max_keys_in_flight = INT32_MAX;  // that it has reply buffers for
  size_t item_bytes = 0;               // the largest, with its key and header; 0 is unknown
  int64_t clock_ahead_seconds = 0;

  bool operator==(const ServerTraits&) const = default;
};

// The request that deletes `key` there, or that does nothing if it cannot hold such a key.
Request DeleteFor(const ServerTraits& traits, std::string_view key, Source source);

// As a TTL it is a date long past. Unlike a negative one, every server reads it.
inline constexpr int32_t kLongAgo = kMaxRelativeTtl + 1;

inline constexpr auto kUsageNames = std::to_array<std::string_view>(
    {"bytes", "curr_items", "total_items", "evictions", "limit_maxbytes"});

// Those fields of its `stats`.
using ServerUsage = std::array<uint64_t, kUsageNames.size()>;
inline constexpr size_t kUsedBytes = 0;
inline constexpr size_t kUsedItems = 1;

}  // namespace carpool
