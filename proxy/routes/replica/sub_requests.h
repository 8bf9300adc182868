// The requests that one write makes of a key's replicas.
#pragma once

#include <absl/container/inlined_vector.h>

#include "proxy/routing/coroutine.h"
#include "proxy/routing/requests.h"

namespace carpool {

// First to last.
using Replicas = absl::InlinedVector<Route*, 4>;
using Operations = absl::InlinedVector<OperationPtr, 4>;

class SubRequests {
 public:
  SubRequests(ReactorContext& reactor, const Operation& write)
      : reactor_(reactor), write_(write), request_(AsMeta(write.request)) {}

  ReactorContext& reactor() const { return reactor_; }
  const Operation& write() const { return write_; }
  const Request& request() const { return request_; }

  OperationPtr Spawn(Request request, const Buffer* data = nullptr,
                     FillToken* token = nullptr) const {
    // An item remembers how its key was spelt when it was stored.
    if (request_.meta.Has('b') && IsMeta(request.command)) request.meta.Add('b');
    OperationPtr spawned = reactor_.operations.Spawn(write_, request, data);
    spawned->context.token = token;
    return spawned;
  }

  Request Look(unsigned fields) const { return Probe(request_.key, fields); }

  Request OwnStore() const {
    Request store = MetaRequest(Command::kMetaSet, request_.key, "FT");
    store.flags = request_.flags;
    store.ttl = request_.ttl;
    store.value_bytes = request_.value_bytes;
    return store;
  }

  Coroutine SendToEach(const Replicas& replicas, Request request, const Buffer* data,
                       Operations& sent, FillToken* token = nullptr) const {
    WaitGroup group;
    for (Route* replica : replicas)
      group.Send(*replica, *sent.emplace_back(Spawn(request, data, token)));
    co_await group;
  }

  Coroutine DeleteFrom(const Replicas& replicas, Operations& sent) const {
    return SendToEach(replicas, DeleteRequest(request_.key, request_.source), nullptr, sent);
  }

 private:
  ReactorContext& reactor_;
  const Operation& write_;
  Request request_;
};

}  // namespace carpool
