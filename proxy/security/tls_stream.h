// TLS as a stream that wraps another, so that it runs on any engine and plain connections pay
// nothing.
#pragma once

#include <string>

#include "proxy/runtime/engine.h"
#include "proxy/security/secrets.h"

namespace carpool {

// As Engine::Connect(), in TLS if `secrets` has it. OnConnect() then follows the handshake. `host`
// is the name or numeric address that the configuration gave.
StreamPtr ConnectSecurely(Engine& engine, const Address& address, const Secrets* secrets,
                          const std::string& host, Stream::Handler& handler);

// As Engine::Adopt(), in TLS if `secrets` has it.
StreamPtr AdoptSecurely(Engine& engine, int descriptor, const Secrets* secrets,
                        Stream::Handler& handler);

}  // namespace carpool
