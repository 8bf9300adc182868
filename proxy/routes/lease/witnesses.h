// With the scope `key`, three servers of the pool, a key's witnesses, count the fills that are on
// their way, and note whether a delete has overtaken them. A placeholder stands for one fill only,
// and goes when its server restarts. They are asked directly, and the most cautious answer counts.
#pragma once

#include <absl/container/inlined_vector.h>

#include "proxy/routing/parent_route.h"

namespace carpool {

// For one client's request.
class Witnesses {
 public:
  enum class Item : uint8_t {
    kHeld,   // counts the misses that got the lease
    kCrowd,  // and those that did not
    kVoid,   // one of those came before a delete
  };

  // `pool` is the one that the lease route leads to.
  Witnesses(const RouteContext& context, const std::string& pool, const Operation& about,
            int32_t ttl_seconds);

  Coroutine CountMiss(Item count);
  // The rest go by the last reading.
  Coroutine Read();
  Coroutine VoidAnyFills();
  // Takes a store for one of the fills. The last of them ends a void.
  Coroutine CountFill();

  int32_t ttl_seconds() const { return ttl_seconds_; }
  bool ExpectHolder() const;
  bool ExpectCrowd() const;
  bool ExpectFills() const { return ExpectHolder() || ExpectCrowd(); }
  bool AreVoid() const;

 private:
  // Parallel to the servers, with null for one that was not asked.
  using Answers = absl::InlinedVector<OperationPtr, 3>;
  using Candidates = std::vector<std::pair<uint64_t, Route*>>;  // with their names' hashes

  void Choose(const RouteContext& context, const std::string& pool);
  void TakeFirstOf(Candidates candidates);
  void ReadCounts(WaitGroup& group);
  Coroutine EndVoidIfAllAreIn();
  OperationPtr Send(WaitGroup& group, size_t server, Item item, Request request) const;
  Answers SendToEach(WaitGroup& group, Item item, const Request& request) const;
  OperationPtr RemoveUnchanged(WaitGroup& group, size_t server, Item item,
                               const Operation& read) const;

  ReactorContext& reactor_;
  const Operation& about_;
  int32_t ttl_seconds_;
  absl::InlinedVector<Route*, 3> servers_;
  Answers held_;
  Answers crowd_;
  Answers void_;
};

}  // namespace carpool
