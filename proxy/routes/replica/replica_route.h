// Several homes for every key. A read goes to one of them by weight. Whatever depends on one
// server's state goes to the key's primary: its first live replica, in an order that all proxies
// agree on. replica_reads.h has the reads, replicated_write.h the writes, and restore.h the copies.
#pragma once

#include "proxy/config/migration_times.h"
#include "proxy/routes/replica/replica_reads.h"

namespace carpool {

class ReplicaRoute final : public ParentRoute, Continuation {
 public:
  // In a sharded pool the replicas are the old and the new home of keys that move, in that order.
  // `old_homes` is empty unless keys are being copied from them.
  ReplicaRoute(RouteContext& context, const Routes& replicas, const std::string& pool,
               const std::vector<bool>& deletes_only = {}, Replicas old_homes = {});

  void Observe(const RoutingTable& table) override;
  Availability AvailabilityOf(const Operation& operation) const override;
  void Send(Operation& operation) override;

 private:
  // Its child is passed over as if it were down, and so only hears of deletes.
  class DeletesOnlyRoute;

  Routes Members(const std::vector<bool>& deletes_only);
  bool NeedsPrimary(const Operation& operation) const;
  Route* ReplicaIn(const FillToken& token) const;
  void OnRead(Operation& read, ReplicaReads::Result result);
  void OnDone(Operation& attempt, uint32_t replica) override;
  Coroutine RefillKey(Operation& operation);
  Coroutine RestoreAndReadAgain(Operation& read);
  Coroutine RestoreInBackground(OperationPtr probe);
  void Write(Operation& operation);
  Coroutine Fill(Operation& operation, Route& replica, bool lost);

  size_t pool_;
  const PoolConfig& config_ = context_.topology.config.pools[pool_];
  uint64_t owner_ = Hash(config_.name);  // of its misses
  bool cache_aside_ = config_.replicated && config_.writes == WritePolicy::kCacheAside;
  int32_t guard_seconds_ = config_.replicated ? kPlaceholderSeconds : ShardGuardSeconds(config_);
  bool lacks_cas_ = false;
  Replicas old_homes_;  // see WriteTerms
  std::vector<std::unique_ptr<Route>> wrappers_;
  ReplicaChoice replicas_;
  ReplicaReads reads_{
      context_,
      replicas_,
      old_homes_,
      !cache_aside_,
      config_.replicated ? config_.hedge_percent : 0,
      [this](Operation& read, ReplicaReads::Result result) { OnRead(read, result); }};
};

}  // namespace carpool
