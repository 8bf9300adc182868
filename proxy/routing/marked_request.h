// Sends a request to one server, along with what its Marking asks for. See marks.h.
#pragma once

#include "proxy/core/operation.h"
#include "proxy/upstream/upstream.h"

namespace carpool {

// Finishes `operation`.
void SendWithMarks(Upstream& upstream, Operation& operation);

}  // namespace carpool
