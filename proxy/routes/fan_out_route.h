// Sends each request to all of its children, and gives the client one of their replies.
//
// A child that misses a write is owed a delete, and one that turns down what the client was told is
// done loses the key. Only one child can know a cas value, so its swap is copied to the others.
// What is left after an early reply goes on in the background, and only that client waits for it.
#pragma once

#include <span>

#include "proxy/routing/parent_route.h"

namespace carpool {

enum class FanOutReply : uint8_t { kWorst, kFastest, kFirst, kMajority, kNone };

// Finishes `operation`.
void FanOut(RouteContext& context, Operation& operation, std::span<Route* const> children,
            FanOutReply reply);

}  // namespace carpool
