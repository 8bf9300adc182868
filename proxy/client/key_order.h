// Keeps one client's commands on each key in order, without holding up those on other keys.
//
// A command waits for the client's earlier ones on its key, unless both only read, or it will
// follow them down one connection. A retrieval that is followed in that way is pinned: run again,
// it would see what came after it.
#pragma once

#include <cstddef>
#include <cstdint>

#include "proxy/client/client_context.h"
#include "proxy/core/operation.h"

namespace carpool {

class KeyOrder {
 public:
  explicit KeyOrder(ClientContext& context) : context_(context) {}

  bool empty() const { return linked_ == 0; }

  // Takes unfinished operations, in the order asked.
  void Link(Operation& operation);
  // For one that is done. Returns the next on its key, if any.
  Operation* Unlink(Operation& operation);

  // If it may, this also tells it which connection to take, and whether it may be retried.
  bool MayStart(Operation& operation);
  // For a retrieval that must not run twice for reasons of its own.
  void Pin(Operation& operation);
  bool MayPin() const { return pinned_ <= max_pinned(); }
  // For a read that is to run again, so that no later read of its key returns an older value.
  static void OnDeferred(const Operation& operation);

 private:
  int max_pinned() const { return context_.reactor.config->flow.pinned_replies; }
  bool MayFollow(const Operation& earlier) const;
  bool PinEarlier(const Operation& operation);

  ClientContext& context_;
  size_t linked_ = 0;
  int pinned_ = 0;
};

}  // namespace carpool
