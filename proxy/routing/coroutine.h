// Coroutines for the routes that take several round trips. A plain get never runs one.
#pragma once

#include <coroutine>
#include <cstdlib>
#include <utility>

#include "proxy/core/operation.h"
#include "proxy/core/route.h"

namespace carpool {

// Does nothing until it is awaited or started, and frees itself when it ends.
class [[nodiscard]] Coroutine {
 public:
  // NOLINTBEGIN(readability-identifier-naming): the language chooses these names.
  struct promise_type {
    struct Ending : std::suspend_always {
      static std::coroutine_handle<> await_suspend(
          std::coroutine_handle<promise_type> coroutine) noexcept {
        const std::coroutine_handle<> caller = coroutine.promise().caller;
        coroutine.destroy();
        return caller;
      }
    };

    // Frames come from the reactor's blocks, so a job allocates nothing in steady state.
    static void* operator new(size_t bytes) {
      Check(bytes <= Block::kMaxCapacity);
      return Block::Make(bytes)->data();
    }
    static void operator delete(void* frame) { (static_cast<Block*>(frame) - 1)->Release(); }

    Coroutine get_return_object() {
      return Coroutine(std::coroutine_handle<promise_type>::from_promise(*this));
    }
    static std::suspend_always initial_suspend() { return {}; }
    static Ending final_suspend() noexcept { return {}; }
    static void return_void() {}
    static void unhandled_exception() { std::abort(); }

    std::coroutine_handle<> caller = std::noop_coroutine();
  };

  static bool await_ready() { return false; }
  std::coroutine_handle<> await_suspend(std::coroutine_handle<> caller) {
    handle_.promise().caller = caller;
    return handle_;
  }
  static void await_resume() {}
  // NOLINTEND(readability-identifier-naming)

  void Start() && { handle_.resume(); }

 private:
  explicit Coroutine(std::coroutine_handle<promise_type> handle) : handle_(handle) {}

  std::coroutine_handle<promise_type> handle_;
};

// Sends operations side by side. Awaiting it waits until all of them are done; it can then be used
// again.
class WaitGroup final : Continuation {
 public:
  WaitGroup() = default;
  WaitGroup(const WaitGroup&) = delete;
  WaitGroup& operator=(const WaitGroup&) = delete;

  // For an operation that the caller hands to something other than a route.
  void Expect(Operation& operation) {
    ++open_;
    operation.Then(*this);
  }
  void Send(Route& route, Operation& operation) {
    Expect(operation);
    route.Send(operation);
  }

  // NOLINTBEGIN(readability-identifier-naming): the language chooses these names.
  bool await_ready() const { return open_ == 0; }
  void await_suspend(std::coroutine_handle<> coroutine) { coroutine_ = coroutine; }
  static void await_resume() {}
  // NOLINTEND(readability-identifier-naming)

 private:
  void OnDone(Operation& /*operation*/, uint32_t /*note*/) override {
    if (--open_ == 0 && coroutine_) std::exchange(coroutine_, nullptr).resume();
  }

  int open_ = 0;
  std::coroutine_handle<> coroutine_;
};

// Sends one operation, and ends when it is done.
inline Coroutine Ask(Route& route, Operation& operation) {
  WaitGroup group;
  group.Send(route, operation);
  co_await group;
}

}  // namespace carpool
