// Every command but `mg` takes a placeholder for a value. These make them take it for none.
#pragma once

#include "proxy/routing/parent_route.h"
#include "proxy/routing/requests.h"

namespace carpool {

inline const Counter kLeaseFills =
    RegisterCounter({"lease_fills", "lease_fills_total", "Fills stored."});
inline const Counter kVoidFills =
    RegisterCounter({"void_fills", "void_fills_total", "Fills refused."});

// Keeps add, replace, append and incr from building on a placeholder below it.
class HidePlaceholdersRoute : public ParentRoute {
 public:
  using ParentRoute::ParentRoute;

  void Send(Operation& operation) override;

 protected:
  Coroutine ChangeAndFinish(Operation& operation);
};

// The items that stand for no value.
enum class Absent : uint8_t { kPlaceholder, kGuard, kEither };

// These set the operation's outcome, and leave it to the caller to finish.

// Applies a touch, delete, incr or conditional store. One that meets a placeholder fares as if the
// key were absent, and unless it is a touch it voids the lease.
Coroutine ChangeAsIfAbsent(ReactorContext& reactor, Route& route, Operation& operation,
                           Absent absent = Absent::kPlaceholder);

// Answers a set that looks like a fill, and may not be stored. It may be a real write all the same,
// so no other value outlives it. A `late` one came after its lease would have run out.
Coroutine RefuseFill(ReactorContext& reactor, Route& route, Operation& operation, bool late);

}  // namespace carpool
