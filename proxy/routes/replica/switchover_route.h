// A key's replicas during a migration, in which its primary may change from one phase to the next.
//
// Proxies enter a phase at different times, and two primaries would undo each other's writes. So an
// item on the server that joins or leaves counts the writes that are under way by the old primary,
// and says whether anyone has switched. Whoever sees that switches too, and writes by the new
// primary once the count is zero.
#pragma once

#include <array>

#include "proxy/routes/replica/replica_route.h"

namespace carpool {

class SwitchoverRoute final : public ParentRoute {
 public:
  // `changes` is parallel to the replicas that are single servers.
  SwitchoverRoute(RouteContext& context, const Routes& replicas, const PoolConfig& pool,
                  std::vector<Migration::Change> changes, Migration::Phase phase);

  void Observe(const RoutingTable& table) override;
  Availability AvailabilityOf(const Operation& operation) const override;
  void Send(Operation& operation) override { Send(operation, *this); }
  // `entry` is the pool's own route.
  void Send(Operation& operation, const Route& entry);

 private:
  // For the keys that rank one replica first.
  struct Switchover {
    std::optional<Migration::Phase> phase;  // in which their primary changes, if this or the next
    bool begun = false;
    bool drained = false;
    Instant renew_at;
  };

  // A new home may not have a lock that is held yet, and to fail at once costs the holder nothing.
  bool RefusesAdd(const Operation& operation, const Route& entry) const;
  ReplicaRoute& RouteFor(const Switchover& switchover) const;
  OperationPtr Count(const Operation& write, uint64_t delta) const;
  Coroutine Write(Operation& write, Route& first, Switchover& switchover);
  Coroutine Drain(const Operation& write, Route& first, Switchover& switchover);

  const PoolConfig& pool_;
  Migration::Phase phase_;
  std::string key_;
  int32_t ttl_seconds_;
  ReplicaChoice ranking_;
  Replicas old_homes_;  // until the hand-over, if there are new ones
  std::vector<Switchover> switchovers_;
  std::array<std::unique_ptr<ReplicaRoute>, 2> routes_;  // of this phase and the next
};

}  // namespace carpool
