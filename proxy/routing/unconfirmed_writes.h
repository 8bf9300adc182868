// Holds the writes that a server did not confirm, until the control thread has seen to it that no
// reactor will read the old value. Only then may their clients hear of them.
#pragma once

#include <cstdint>
#include <string>
#include <unordered_map>

#include "proxy/core/reactor_context.h"

namespace carpool {

class UnconfirmedWrites {
 public:
  explicit UnconfirmedWrites(ReactorContext& reactor) : reactor_(reactor) {}

  // It fills in what the operation tells.
  void Owe(OwedDelete owed, Operation& operation) {
    owed.key = operation.request.key;
    owed.doubt = operation.attempt.doubt;
    owed.ack = {reactor_.index, reactor_.NewId()};
    ++reactor_.unconfirmed_writes;
    held_.emplace(owed.ack.number, &operation);
    reactor_.control.Post(std::move(owed));
  }

  // Fails the write. The pool's servers get its delete once other proxies have moved the keys.
  void Defer(const std::string& pool, Operation& operation) {
    operation.SetFailure(Failure::kUnavailable);
    Owe({.server = std::string(kDeferredPrefix) + pool}, operation);
  }

  void OnAck(uint64_t number) { held_.extract(number).mapped()->Finish(); }

  // For a reactor that is ending, and has no client left to tell.
  void ReleaseAll() {
    while (!held_.empty()) OnAck(held_.begin()->first);
  }

 private:
  ReactorContext& reactor_;
  std::unordered_map<uint64_t, Operation*> held_;
};

}  // namespace carpool
