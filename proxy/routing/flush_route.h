// Takes flush_all to every server below one route of the graph, so that no other route sees it.
#pragma once

#include <algorithm>

#include "proxy/core/marks.h"
#include "proxy/routing/parent_route.h"

namespace carpool {

class FlushRoute final : public ParentRoute {
 public:
  // `spec` outlives it.
  FlushRoute(RouteContext& context, Routes children, const RouteSpec& spec)
      : ParentRoute(context, std::move(children)), spec_(spec) {}

  // It takes the mark that announces a flush in the same way.
  void Send(Operation& operation) override { Flush(operation).Start(); }

 private:
  Coroutine Flush(Operation& operation) {
    context_.state.fills.OnFlush(operation);
    const bool announces = spec_.restores && operation.request.command == Command::kFlushAll;
    if (announces) {
      const int32_t delay = std::clamp(operation.request.ttl, 0, INT32_MAX - kMarkSeconds);
      co_await Announce(operation, delay + kMarkSeconds);
    }
    std::vector<OperationPtr> copies(children_.size());
    WaitGroup group;
    for (size_t i = children_.size(); i-- > 0;) {
      if (std::count(children_.begin() + i, children_.end(), children_[i]) > 1) continue;
      copies[i] = Spawn(operation, operation.request);
      group.Send(*children_[i], *copies[i]);
      if (spec_.orders_deletes && spec_.pool.empty()) co_await group;
    }
    co_await group;
    std::erase(copies, nullptr);
    const bool partial = std::ranges::any_of(
        copies, [](const OperationPtr& it) { return it->failed() || it->attempt.partial; });
    // Other proxies may still read one that is owed the flush, until the control thread has paid
    // it.
    if (announces && spec_.redundant && partial) co_await Announce(operation, kLongMarkSeconds);
    // A server that refuses is owed nothing, and so keeps its values.
    auto decisive = std::ranges::find(copies, true, &Operation::refused);
    if (decisive == copies.end())
      decisive = std::ranges::find(copies, spec_.redundant, &Operation::ok);
    if (!copies.empty())
      operation.TakeOutcome(decisive == copies.end() ? *copies.front() : **decisive);
    operation.attempt.partial = partial;
    if (!spec_.defers_for.empty() && operation.request.command == Command::kFlushAll &&
        !operation.refused())
      co_return context_.state.unconfirmed.Defer(spec_.defers_for, operation);
    operation.Finish();
  }

  Coroutine Announce(const Operation& flush, int32_t seconds) {
    const OperationPtr mark =
        Spawn(flush, {.command = Command::kSet, .key = kFlushingKey, .ttl = seconds});
    co_await Ask(*this, *mark);
  }

  const RouteSpec& spec_;
};

}  // namespace carpool
