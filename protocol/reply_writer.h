// Writes outcomes for a client, in the dialect of its request.
#pragma once

#include <cstddef>

#include "protocol/line.h"
#include "protocol/outcome.h"
#include "protocol/request.h"

namespace carpool {

// Appends what comes before the body, which may be nothing. Returns whether the caller is to add
// the body and a CRLF. Applies `noreply` and `q`. The END of a retrieval is the caller's.
bool WriteReply(const Request& request, const Outcome& outcome, size_t body_bytes, Line& line);

}  // namespace carpool
