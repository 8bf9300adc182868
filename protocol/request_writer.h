// Writes requests for a server.
#pragma once

#include "protocol/line.h"
#include "protocol/request.h"

namespace carpool {

// Appends the request's line, with its CRLF; a store's data is the caller's to add. The line is
// written afresh from the fields, so no stray byte of a client's reaches the server. It is never
// quiet and carries no opaque token: every request draws one reply.
void WriteRequest(const Request& request, Line& line);

}  // namespace carpool
