// A lease is an empty item that memcached made for `mg ... N`. Every other command takes it for a
// value, and these functions make them take it for none.
#pragma once

#include "proxy/core/operation.h"
#include "proxy/core/route.h"
#include "proxy/core/workshop.h"
#include "proxy/routes/job.h"

namespace carpool {

// A copy's placeholder lives for one round trip, unless its proxy dies.
inline constexpr int32_t kPlaceholderSeconds = 10;

inline void MarkAsFill(Operation& store) {
  store.origin.secondhand = store.origin.minds_placeholders = true;
}

// For the answer to an `mg` with the flag s.
inline bool IsPlaceholder(const Operation& look) {
  return look.ok() && look.outcome.size == 0 && look.outcome.meta.HasAny("WZ");
}

// For the answer to any read. A plain get cannot tell a placeholder from an empty value.
inline bool IsCertainHit(const Operation& read) {
  if (!read.ok()) return false;
  if (!read.body.empty() || read.outcome.flags != 0) return true;
  return read.request.command == Command::kMetaGet && !read.outcome.meta.HasAny("WZ");
}

// An `mg` with `flags` that also asks for all that `read` does, but changes no TTL.
Request LookFor(const Request& read, std::string_view flags);

// The request that deletes the item with this cas value, and no other.
Request Removal(std::string_view key, uint64_t cas);

// Keeps add, replace, append and incr from building on a placeholder below it.
class PlaceholderScreen final : public Route {
 public:
  PlaceholderScreen(Workshop& workshop, Route& next) : workshop_(workshop), next_(next) {}

  void Send(Operation& operation) override;
  bool Serves(const Operation& operation) const override { return next_.Serves(operation); }

 private:
  Job Screen(Operation& operation);

  Workshop& workshop_;
  Route& next_;
};

// These set the operation's outcome, and leave it to the caller to finish.

// Applies a touch, delete, incr or conditional store. One that meets a placeholder fares as if the
// key were absent, and unless it is a touch it voids the lease.
Job ChangeAsIfAbsent(Workshop& workshop, Route& route, Operation& operation);

// Answers a set that looks like a fill, and may not be stored. It may be a real write all the same,
// so no other value outlives it. A `late` one came after its lease would have run out.
Job RefuseFill(Workshop& workshop, Route& route, Operation& operation, bool late);

}  // namespace carpool
