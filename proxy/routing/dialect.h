// Says a request in the words that one server has, so that it means there what it means on a
// current memcached. What cannot be said is refused, and the server gets nothing.
#pragma once

#include "proxy/core/operation.h"
#include "proxy/upstream/upstream.h"

namespace carpool {

bool NeedsTranslation(const Operation& operation, const ServerTraits& traits);
void Translate(Upstream& upstream, Operation& operation);

inline void SendInDialect(Upstream& upstream, Operation& operation) {
  operation.attempt.without_cas = !upstream.traits().has_cas;
  if (operation.request.command > Command::kGets &&
      NeedsTranslation(operation, upstream.traits())) {
    return Translate(upstream, operation);
  }
  upstream.Send(operation);
}

}  // namespace carpool
