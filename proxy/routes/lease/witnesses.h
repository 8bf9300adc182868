// A placeholder goes when its server restarts, or its key moves to another. So with the scope `key`
// two servers of the pool, the key's witnesses, also count its misses and the deletes since. They
// are asked directly, and at least one is not the key's home.
#pragma once

#include <absl/container/inlined_vector.h>

#include "proxy/routing/parent_route.h"

namespace carpool {

// For one client's request.
class Witnesses {
 public:
  // `pool` is the one that the lease route leads to.
  Witnesses(const RouteContext& context, const std::string& pool, const Operation& about);

  Coroutine CountMiss(int32_t ttl_seconds);
  void CountDelete(WaitGroup& group);
  void Read(WaitGroup& group);
  // The fill has come. If several may be on their way, the count stays until it expires.
  Coroutine ForgetLoneMiss();

  // These tell what the last reading found.
  uint64_t misses() const;
  bool saw_delete() const;

 private:
  void Choose(const RouteContext& context, const std::string& pool);
  void SendToEach(WaitGroup& group, const Request& request);

  ReactorContext& reactor_;
  const Operation& about_;
  std::string key_;
  absl::InlinedVector<Route*, 2> servers_;
  absl::InlinedVector<OperationPtr, 2> sent_;
};

}  // namespace carpool
