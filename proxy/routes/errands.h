// The requests that one client's write makes of a key's replicas.
#pragma once

#include <string_view>

#include "absl/container/inlined_vector.h"
#include "proxy/core/route.h"
#include "proxy/core/workshop.h"
#include "proxy/routes/job.h"

namespace carpool {

// A key's replicas, first to last.
using Homes = absl::InlinedVector<Route*, 4>;
using Operations = absl::InlinedVector<OperationPtr, 4>;

class Errands {
 public:
  Errands(Workshop& workshop, const Operation& write)
      : workshop_(workshop), write_(write), request_(AsMeta(write.request)) {}

  const Operation& write() const { return write_; }
  const Request& request() const { return request_; }

  OperationPtr Spawn(const Request& request, const Buffer* data = nullptr) const {
    OperationPtr spawned = workshop_.operations.Spawn(write_, request);
    spawned->origin.refills = false;
    spawned->origin.replica = 0;
    spawned->origin.leased = false;
    if (data != nullptr) spawned->data.Append(*data);
    return spawned;
  }

  Request Meta(Command command, std::string_view flags) const {
    Request request = MetaRequest(command, request_.key, flags);
    // An item remembers how its key was spelt when it was stored.
    if (request_.meta.Has('b')) request.meta.Add('b');
    return request;
  }

  Request OwnStore() const {
    Request store = Meta(Command::kMetaSet, "FT");
    store.flags = request_.flags;
    store.ttl = request_.ttl;
    store.value_bytes = request_.value_bytes;
    return store;
  }

  // The request that stores what `fetched` found, for the time that it has left.
  Request StoreOf(const Operation& fetched) const {
    Request store = Meta(Command::kMetaSet, "FT");
    store.flags = fetched.outcome.flags;
    store.value_bytes = fetched.body.size();
    store.ttl = TtlForCopy(fetched.outcome.ttl, workshop_.loop.engine().UnixSeconds());
    return store;
  }

  Job SendToEach(const Homes& homes, Request request, const Buffer* data, Operations& sent) const {
    Join join;
    for (Route* home : homes) {
      sent.push_back(Spawn(request, data));
      join.Send(*home, *sent.back());
    }
    co_await join;
  }

  Job DeleteFrom(const Homes& homes, Operations& sent) const {
    return SendToEach(homes, DeleteRequest(request_.key, request_.source), nullptr, sent);
  }

 private:
  Workshop& workshop_;
  const Operation& write_;
  Request request_;
};

}  // namespace carpool
