// For the routes that go by a request's command, whichever protocol it came in.
#pragma once

#include <bitset>

#include "protocol/request.h"
#include "proxy/config/document.h"
#include "proxy/core/operation.h"

namespace carpool {

inline constexpr size_t kClassicCommands = static_cast<size_t>(Command::kDelete) + 1;
using CommandSet = std::bitset<kClassicCommands>;

// The text command that does the same, from `get` to `delete`, but for those of leases.
Command ClassicCommand(const Request& request);
inline size_t CommandIndex(const Request& request) {
  return static_cast<size_t>(ClassicCommand(request));
}

// Reads names of such commands, with commas, which are `field`'s name or value.
CommandSet ReadCommands(const Field& field, std::string_view names);

// As if the key were absent and nothing could be stored.
inline void FinishWithNullReply(Operation& operation) {
  operation.outcome = {.status =
                           IsStore(operation.request.command) ? Status::kNotStored : Status::kMiss};
  operation.Finish();
}

}  // namespace carpool
