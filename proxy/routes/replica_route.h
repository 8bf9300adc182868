// Several homes for every key. A read goes to one of them by weight, and once to another if that
// fails. Whatever depends on one server's state goes to the key's first live replica, in an order
// that all proxies agree on. replicated_write.h has the writes.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "proxy/core/route.h"
#include "proxy/core/workshop.h"
#include "proxy/routes/job.h"
#include "proxy/routes/miss_memory.h"
#include "proxy/routes/reservations.h"

namespace carpool {

class ReplicaRoute final : public Route, Step {
 public:
  struct Replica {
    Route* route;
    uint64_t name_hash;
    double share = 0;
  };

  ReplicaRoute(Workshop& workshop, std::vector<Replica> replicas, WritePolicy policy);

  // `lacks_cas` is true if any of its servers does.
  void Observe(std::span<const double> shares, bool lacks_cas);

  void Send(Operation& operation) override;
  bool Serves(const Operation& operation) const override;

 private:
  static constexpr uint32_t kNoReplica = 0xffff;

  void OnDone(Operation& operation, uint32_t note) override;
  void Read(Operation& operation, uint32_t replica, uint32_t flags);
  bool NeedsFirstReplica(const Operation& operation) const;
  // A replica that serves the key and is not `avoided`, or kNoReplica.
  uint32_t Pick(const Operation& operation, uint32_t avoided) const;
  uint32_t PickFirst(const Operation& operation, uint32_t avoided) const;
  uint32_t PickByShare(const Operation& operation, uint32_t avoided) const;
  void Write(Operation& operation);
  Job Fill(Operation& operation, MissMemory::Miss miss);

  Workshop& workshop_;
  std::vector<Replica> replicas_;
  WritePolicy policy_;
  bool lacks_cas_ = false;
  std::optional<MissMemory> misses_;  // for cache_aside
  Reservations reservations_;
};

}  // namespace carpool
