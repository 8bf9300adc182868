// Fetches one page, and blocks meanwhile.
#pragma once

#include <string>

#include "proxy/runtime/http/http_server.h"

namespace carpool {

// The status is 0 if there was no answer, and the text then says why.
HttpServer::Response HttpGet(const Address& address, const std::string& path);

}  // namespace carpool
