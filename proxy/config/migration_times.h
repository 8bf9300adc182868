// The margins of a migration. All follow from its delay, so that a short one is as safe.
#pragma once

#include <algorithm>

#include "proxy/config/config.h"

namespace carpool {

// Between a proxy's looks at how far the others are.
inline Duration ReviewPause(const PoolConfig& pool) {
  return std::min<Duration>(pool.migration_delay / 8, std::chrono::seconds(1));
}

// By which the proxies' clocks may differ.
inline Duration ClockTolerance(const PoolConfig& pool) {
  return std::min<Duration>(pool.migration_delay / 4, std::chrono::seconds(1));
}

// For which a proxy may go on copying when others have handed over.
inline Duration FollowTime(const PoolConfig& pool) { return pool.migration_delay / 2; }

// The TTL of a guard on a key's new shard. memcached may end one of a single second at once.
inline int32_t ShardGuardSeconds(const PoolConfig& pool) {
  return static_cast<int32_t>(
      std::clamp<int64_t>(pool.migration_delay / std::chrono::seconds(3), 2, 10));
}

// Afterwards no route above a shard hides a guard, which a proxy may have left as it died.
inline Duration HandOverTime(const PoolConfig& pool) {
  const Duration guards =
      FollowTime(pool) + 2 * ReviewPause(pool) + std::chrono::seconds(ShardGuardSeconds(pool));
  return std::max(pool.migration_delay, pool.replicated ? Duration() : guards);
}

// Of the record that tells a proxy that others are running, and on which list.
inline constexpr Duration kHeartbeatPause = std::chrono::seconds(1);

// Undoing a change takes three delays, so no record lasts until that is made again.
inline int32_t RecordSeconds(const PoolConfig& pool) {
  const auto seconds = std::chrono::ceil<std::chrono::seconds>(pool.migration_delay).count();
  return static_cast<int32_t>(std::clamp<int64_t>(seconds, 3, 30));
}

// A proxy that has been out of touch for no longer is still in time to object to any change.
inline Duration LongestAbsence(const PoolConfig& pool) {
  return std::chrono::seconds(std::max(RecordSeconds(pool) / 2, 2));
}

// A proxy that is only tried out leaves nothing behind. One that stays is in time to object to any
// change that is announced after its start.
inline Duration FirstHeartbeatAfter(const PoolConfig& pool) {
  return std::chrono::seconds(std::max(RecordSeconds(pool) - 4, 3));
}

}  // namespace carpool
