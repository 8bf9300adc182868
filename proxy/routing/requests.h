// The requests that routes make, by name, and what can be told from their answers.
//
// A placeholder is the empty item that memcached makes for `mg ... N`. Its cas value is a lease.
#pragma once

#include "proxy/core/reactor_context.h"

namespace carpool {

// Whether the request's effect does not depend on what is stored.
bool IsUnconditional(const Request& request);
// Whether a write whose outcome on one server is unknown may be tried on another.
bool IsRepeatable(const Request& request);
// Makes the request store, renew or create no item for longer than `cap_seconds`.
void CapTtl(Request& request, int32_t cap_seconds, int64_t unix_now);

// What a probe asks for.
namespace field {
enum : uint8_t { kValue = 1, kTtl = 2, kSize = 4, kCas = 8, kAll = 15 };
}  // namespace field

// An `mg` that does not count as a use of the item.
Request Probe(std::string_view key, unsigned fields = 0);
// An `mg` that also asks for all that `read` does, but changes no TTL.
Request ProbeFor(const Request& read, unsigned fields);
// The probe, made to leave a placeholder if it misses.
Request MakePlaceholder(Request probe, int32_t ttl_seconds);
// Stores what `found` found, for the time that it has left.
Request StoreOf(const Operation& found, int64_t unix_now);
// The `ms`, for the item with this cas value and no other.
Request StoreIfCas(Request store, uint64_t cas);
Request DeleteIfCas(std::string_view key, uint64_t cas);
// It cannot succeed, but fails for want of room where a store of that size would.
inline Request VoidSwap(std::string_view key, uint32_t value_bytes) {
  return {.command = Command::kCas, .value_bytes = value_bytes, .key = key, .cas = kVoidCas};
}
// memcached complains of a value's size before it looks for the key. This asks for that complaint
// alone, in place of an `ms` that a route refuses itself. Null if any server has room for it.
std::optional<Request> SizeCheck(const Request& store);

// Puts what `found` found in the place of what `look` did, unless that has changed since. If it is
// no value to copy, it deletes that instead. `found` must have been asked after `look` was
// answered.
OperationPtr SpawnCopy(ReactorContext& reactor, const Operation& look, const Operation& found);

// A copy's placeholder lives for one round trip, unless its proxy dies.
inline constexpr int32_t kPlaceholderSeconds = 10;

inline bool IsAdd(const Request& request) {
  return request.command == Command::kAdd ||
         (request.command == Command::kMetaSet && request.mode == 'E');
}

// Whether it is an append or a prepend, as a meta command.
inline bool Extends(const Request& meta) { return meta.mode == 'A' || meta.mode == 'P'; }

// The number in the answer to a read, an incr or a decr.
std::optional<uint64_t> CounterIn(const Operation& answer);

// For the answer to a probe with the size.
inline bool IsPlaceholder(const Operation& look) {
  return look.ok() && look.outcome.size == 0 && look.outcome.meta.HasAny("WZ");
}

// A guard is an empty item with these flags, which a copy between replicas is swapped over. Unlike
// a placeholder it is none of a client's business, and a plain get can tell it.
inline constexpr uint32_t kGuardFlags = 0xca4b'6a4d;
// Adds one, and asks for its cas value.
Request MakeGuard(std::string_view key, int32_t seconds);
inline bool IsGuard(const Operation& read) {
  return read.ok() && read.outcome.flags == kGuardFlags && read.outcome.size == 0 &&
         read.body.empty();
}

// For the answer to any read. A plain get cannot tell a placeholder from an empty value.
inline bool IsCertainHit(const Operation& read) {
  if (!read.ok()) return false;
  if (!read.body.empty() || read.outcome.flags != 0) return true;
  return read.request.command == Command::kMetaGet && !read.outcome.meta.HasAny("WZ");
}

// A placeholder or an item marked stale is not a value to copy: it would lose its mark.
inline bool IsSettled(const Operation& look) {
  return look.ok() && !look.outcome.meta.HasAny("WXZ") && !IsGuard(look);
}

// A server without meta commands does not tell its TTLs.
inline bool IsCopiable(const Operation& look) {
  return IsSettled(look) && look.outcome.meta.Has('t');
}

inline bool AreAlike(const Operation& one, const Operation& other) {
  return IsSettled(one) && IsSettled(other) && one.outcome.flags == other.outcome.flags &&
         one.body.ToString() == other.body.ToString();
}

inline bool HoldsSame(const Operation& look, const Operation& store) {
  return look.ok() && look.outcome.flags == store.request.flags &&
         look.body.size() == store.data.size() && look.body.ToString() == store.data.ToString();
}

}  // namespace carpool
