// The base of the routes that have children, and what one reactor's routes work with.
#pragma once

#include <algorithm>

#include "proxy/routing/coroutine.h"
#include "proxy/routing/fill_tracker.h"
#include "proxy/routing/route_spec.h"
#include "proxy/routing/sleepers.h"
#include "proxy/routing/unconfirmed_writes.h"

namespace carpool {

// What outlives reloads.
struct RouteState {
  explicit RouteState(ReactorContext& reactor)
      : unconfirmed(reactor), fills(reactor), sleepers(reactor.loop) {}

  UnconfirmedWrites unconfirmed;
  FillTracker fills;
  Sleepers sleepers;
  size_t detached = 0;  // coroutines that no client waits for
};

// It outlives the routes that are built with it.
struct RouteContext {
  PoolCounters& CountersOf(const std::string& pool) const {
    return (*topology.PoolNamed(pool).counters)[reactor.index];
  }

  bool MayDetach() const { return state.detached < 16384 && !reactor.short_of_memory; }
  // Start() it for work that outlasts its reply. The routes stay until it ends, across a reload,
  // and an exit waits for it as for a client.
  Coroutine Detach(Coroutine work) const {
    ++state.detached;
    ++routes.operations;
    co_await work;
    --routes.operations;
    --state.detached;
  }

  ReactorContext& reactor;
  RouteState& state;
  const Topology& topology;
  RouteSet& routes;
  Routes servers = Routes(topology.servers.size());  // parallel to those; null until it is built
};

class ParentRoute : public Route {
 public:
  ParentRoute(RouteContext& context, Routes children)
      : context_(context), reactor_(context.reactor), children_(std::move(children)) {}

  // By default any child may have the key.
  Availability AvailabilityOf(const Operation& operation) const override {
    Availability any;
    for (const Route* child : children_) any |= child->AvailabilityOf(operation);
    return any;
  }

 protected:
  OperationPtr Spawn(const Operation& parent, const Request& request,
                     const Buffer* data = nullptr) const {
    return reactor_.operations.Spawn(parent, request, data);
  }
  // Hands the operation on for good. The key's next command must take the same way.
  void Forward(Route& child, Operation& operation) const {
    if (operation.context.direct_to == this) operation.context.direct_to = &child;
    child.Send(operation);
  }
  // Takes charge of a read's one retry, unless a route above has, or `child` has other homes for
  // it.
  static bool TakeRetry(Operation& read, const Availability& child) {
    return child.homes <= 1 && std::exchange(read.context.may_retry, false);
  }

  RouteContext& context_;
  ReactorContext& reactor_;
  const Routes children_;
};

}  // namespace carpool
