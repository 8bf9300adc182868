// Empty items that proxies leave on a server, to tell each other what they cannot say directly.
#pragma once

#include <fmt/core.h>

#include <string>

namespace carpool {

// It stands beside a key from before a delete, so that no copy from another replica undoes that.
// If a replica has not confirmed the delete, its flags are the Unix time of that.
inline std::string TombstoneKey(uint64_t key_hash) {
  return fmt::format("carpool:deleted:{:x}", key_hash);
}
// It stands until flush_all removes it, so that nothing is copied to a replica that is flushed
// first.
inline constexpr std::string_view kFlushingKey = "carpool:flushing";
// It says that this value of the key was copied from here by a writer that did not store it.
inline std::string RacedKey(uint64_t key_hash, uint64_t value_hash) {
  return fmt::format("carpool:raced:{:x}", key_hash ^ value_hash);
}
// It says that a client stored this value here while the key's usual primary was out, so that it
// includes no write which that primary has decided for another proxy.
inline std::string BypassKey(uint64_t key_hash, uint64_t value_hash) {
  return fmt::format("carpool:bypass:{:x}", key_hash ^ value_hash);
}
// It counts the writes that pass over a replica which ranks higher. See bypass_count.h.
inline std::string BypassingKey(uint64_t key_hash) {
  return fmt::format("carpool:bypassing:{:x}", key_hash);
}
// It says that the key has been copied here from a replica that ranks lower, so that a write which
// was decided here before then is lost. Its flags are the low half of the guard's cas value.
inline std::string RestoredKey(uint64_t key_hash) {
  return fmt::format("carpool:restored:{:x}", key_hash);
}
// It says that a client has set the key here, over whatever was decided before. Its flags are the
// low half of that value's cas value.
inline std::string StoredKey(uint64_t key_hash) {
  return fmt::format("carpool:stored:{:x}", key_hash);
}
// It says that this other server has been refilled from here. Its flags tell by which proxy.
inline std::string RefilledKey(uint64_t server_hash) {
  return fmt::format("carpool:pool:refilled:{:x}", server_hash);
}

// Of what a key's witnesses keep of its leases.
inline constexpr std::string_view kWitnessPrefix = "carpool:lease:";

// Such a key is about one server, and is never copied or swept.
inline bool IsMark(std::string_view key) {
  return key.starts_with("carpool:deleted:") || key.starts_with("carpool:raced:") ||
         key.starts_with("carpool:bypass:") || key.starts_with("carpool:bypassing:") ||
         key.starts_with("carpool:restored:") || key.starts_with("carpool:stored:") ||
         key.starts_with("carpool:pool:") || key.starts_with(kWitnessPrefix) || key == kFlushingKey;
}

// It outlasts a delete's way to the other replicas, and the time that proxies may differ on a list.
inline constexpr int32_t kMarkSeconds = 60;
// A write that has waited longer for its primary is past any deadline.
inline constexpr int32_t kBypassSeconds = 10;
// Every proxy probes a server that is down more often than this, unless it flaps.
inline constexpr int32_t kNoticeSeconds = 3;
// For when a replica has not confirmed, and other proxies may still read it.
inline constexpr int32_t kLongMarkSeconds = 600;

}  // namespace carpool
