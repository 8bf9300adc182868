// Keeps all reactors' buffers together under max_buffer_bytes.
//
// Each reactor publishes what it uses, and looks at the others' figures only while it is over half
// of its own share. Past half of the cap, clients get one request at a time and stores are shed.
// Past the cap, the clients that hold most are closed.
#pragma once

#include <cstddef>
#include <cstdint>
#include <unordered_map>

#include "proxy/client/client.h"
#include "proxy/core/reactor_context.h"
#include "proxy/core/shared_state.h"

namespace carpool {

class MemoryGuard {
 public:
  using Clients = std::unordered_map<uint64_t, Client>;

  MemoryGuard(ReactorContext& context, const SharedState& shared, Clients& clients);

  // At the end of each turn.
  void Review();

 private:
  void Evict(size_t bytes);

  ReactorContext& context_;
  const SharedState& shared_;
  Clients& clients_;
  size_t engine_bytes_ = Block::BytesInUse();  // its receive buffers, which are fixed
  size_t peak_bytes_ = 0;
  Timer timer_;
};

}  // namespace carpool
