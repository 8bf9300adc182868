// How a route that wrote to one child keeps the others from serving what the write replaced.
#pragma once

#include <span>

#include "proxy/routing/parent_route.h"

namespace carpool {

// Deletes the write's key from `others`. With a `holder`, which has applied the write, it spares
// those that have the same value: they may be other ways to the very same item.
Coroutine InvalidateOthers(ReactorContext& reactor, const Operation& write,
                           std::span<Route* const> others, Route* holder);

// The base of the routes whose writes one child decides.
class SingleWriterRoute : public ParentRoute {
 public:
  // `specs` describe `children`.
  SingleWriterRoute(RouteContext& context, Routes children, const std::vector<RouteChild>& specs);

  void Observe(const RoutingTable& table) override;

 protected:
  using RouteList = absl::InlinedVector<Route*, 8>;

  // For a write that has its outcome from `decider`. It does nothing if that changed no value.
  Coroutine Settle(const Operation& write, Route& decider, const RouteList& others);
  // A `cache_aside` pool takes a set for a fill if it has seen nothing of the key from that client
  // since a miss. So it is told of the commands that another child may get.
  void ForgetMisses(const Operation& operation) const;

 private:
  std::vector<uint64_t> miss_owners_;
  std::vector<size_t> servers_;
  bool share_servers_ = false;
  bool has_proxies_ = false;  // which may share the servers behind them
};

}  // namespace carpool
