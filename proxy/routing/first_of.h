// Sends operations side by side. Each time that it is awaited, it gives the next one to be done.
#pragma once

#include <absl/container/inlined_vector.h>

#include <coroutine>
#include <span>
#include <utility>

#include "proxy/core/route.h"

namespace carpool {

// It must be awaited until none is `pending`.
class FirstOf final : Continuation {
 public:
  FirstOf() = default;
  FirstOf(const FirstOf&) = delete;
  FirstOf& operator=(const FirstOf&) = delete;

  void Send(Route& route, Operation& operation) {
    ++sent_;
    operation.Then(*this);
    route.Send(operation);
  }

  bool pending() const { return taken_ < sent_; }
  // Those that awaiting it has given, in that order.
  std::span<Operation* const> taken() const { return {done_.data(), taken_}; }

  // NOLINTBEGIN(readability-identifier-naming): the language chooses these names.
  bool await_ready() const { return taken_ < done_.size(); }
  void await_suspend(std::coroutine_handle<> coroutine) { coroutine_ = coroutine; }
  Operation* await_resume() { return done_[taken_++]; }
  // NOLINTEND(readability-identifier-naming)

 private:
  void OnDone(Operation& operation, uint32_t /*note*/) override {
    done_.push_back(&operation);
    if (coroutine_) std::exchange(coroutine_, nullptr).resume();
  }

  absl::InlinedVector<Operation*, 8> done_;
  size_t sent_ = 0;
  size_t taken_ = 0;
  std::coroutine_handle<> coroutine_;
};

}  // namespace carpool
