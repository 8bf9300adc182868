// Sends the keys of a dead shard to a spare pool, where they live briefly.
//
// What is written to the gutter is owed to the shard as a delete. For as long as the gutter can
// still hold values from a shard's last outage, writes to that shard delete from the gutter too, so
// that a second outage finds nothing old there.
#pragma once

#include <cstdint>

#include "proxy/routes/job.h"
#include "proxy/routes/shard_route.h"

namespace carpool {

// Makes the request store, renew or create no item for longer than `cap_seconds`.
void CapTtl(Request& request, int32_t cap_seconds, int64_t unix_now);

class GutterRoute final : public Route, Step {
 public:
  // `write_deadline` is the longest that a write to the gutter can take.
  GutterRoute(Workshop& workshop, ShardRoute& shards, Route& gutter, int32_t ttl_seconds,
              Duration write_deadline);

  void Send(Operation& operation) override;
  bool Serves(const Operation& operation) const override {
    return shards_.Serves(operation) || gutter_.Serves(operation);
  }

 private:
  void OnDone(Operation& operation, uint32_t note) override;
  Job Write(Operation& operation);
  Job WriteToGutter(Operation& operation);
  Job Delete(Route& route, const Operation& operation);

  Workshop& workshop_;
  ShardRoute& shards_;
  Route& gutter_;
  int32_t ttl_seconds_;
  Duration aftermath_;
};

}  // namespace carpool
