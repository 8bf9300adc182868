// Places a sharded pool's keys among the servers that are not ejected.
//
// A value that is stored away from its key's home lives briefly. A write goes to where the key is
// now, and then deletes it from its home and from wherever else a recent ejection put it. So
// neither a returning server nor a second ejection brings back an old value. When no ejection is
// recent, requests cost what they do in any sharded pool.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "balancer/roster.h"
#include "proxy/core/table.h"
#include "proxy/routes/job.h"
#include "proxy/routes/shard_route.h"

namespace carpool {

class EjectRoute final : public Route, Step {
 public:
  // `pool` outlives the route, and `shards` is its alone.
  EjectRoute(Workshop& workshop, const Topology::Pool& pool, ShardRoute& shards,
             int32_t ttl_seconds);

  // `table` has the pool's topology.
  void Observe(const Table& table);

  void Send(Operation& operation) override;
  bool Serves(const Operation& operation) const override { return shards_.Serves(operation); }

 private:
  void Refresh();
  void OnDone(Operation& operation, uint32_t note) override;
  Job Write(Operation& operation);
  // Deletes the key from every server but `written` that may hold it, and finishes the operation.
  Job Conclude(Operation& operation, const ServerRoute& written);
  ServerRoute& Under(const Placement& placement, const Operation& operation) const {
    return *shards_.servers()[placement.Pick(operation.request.key, operation.hash)];
  }

  Workshop& workshop_;
  const Topology::Pool& pool_;
  ShardRoute& shards_;
  int32_t ttl_seconds_;
  std::shared_ptr<const Roster::View> view_;
  uint64_t view_version_ = 0;
};

}  // namespace carpool
