// Sends each key to the one server that the placement picks, whether that is dead or alive. A
// failed read is tried once more, unless a route above has taken charge of that.
#pragma once

#include <memory>
#include <utility>
#include <vector>

#include "balancer/placement.h"
#include "proxy/routes/server_route.h"

namespace carpool {

class ShardRoute final : public Route, Step {
 public:
  ShardRoute(Workshop& workshop, std::shared_ptr<const Placement> placement,
             std::vector<ServerRoute*> servers)
      : workshop_(workshop), placement_(std::move(placement)), servers_(std::move(servers)) {}

  void Send(Operation& operation) override;
  bool Serves(const Operation& operation) const override {
    return Home(operation).Serves(operation);
  }

  ServerRoute& Home(const Operation& operation) const {
    return *servers_[placement_->Pick(operation.request.key, operation.hash)];
  }
  const std::vector<ServerRoute*>& servers() const { return servers_; }
  void SetPlacement(std::shared_ptr<const Placement> placement) {
    placement_ = std::move(placement);
  }

 private:
  void OnDone(Operation& operation, uint32_t note) override;

  Workshop& workshop_;
  std::shared_ptr<const Placement> placement_;
  std::vector<ServerRoute*> servers_;
};

}  // namespace carpool
