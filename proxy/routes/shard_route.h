// Sends each key to the one child that the placement picks, whether that is dead or alive. A failed
// read is tried once more, unless a route above has taken charge of that.
#pragma once

#include "proxy/routing/parent_route.h"

namespace carpool {

RouteSpec ShardSpec(const PoolConfig& pool);

class ShardRoute : public ParentRoute, protected Continuation {
 public:
  ShardRoute(RouteContext& context, Routes children, std::shared_ptr<const Placement> placement)
      : ParentRoute(context, std::move(children)), placement_(std::move(placement)) {}

  void Send(Operation& operation) override;
  Availability AvailabilityOf(const Operation& operation) const override {
    return Home(operation).AvailabilityOf(operation);
  }

 protected:
  Route& Under(const Placement& placement, const Operation& operation) const {
    return *children_[placement.Pick(operation.request.key, operation.hash)];
  }
  Route& Home(const Operation& operation) const { return Under(*placement_, operation); }
  void OnDone(Operation& operation, uint32_t note) override;

  std::shared_ptr<const Placement> placement_;
};

}  // namespace carpool
