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

// A placeholder or an item marked stale is not a value to copy: it would lose its mark.
inline bool IsSettled(const Operation& look) {
  return look.ok() && !look.outcome.meta.HasAny("WXZ");
}

// A server without meta commands does not tell its TTLs.
inline bool IsCopiable(const Operation& look) {
  return IsSettled(look) && look.outcome.meta.Has('t');
}

inline bool AreAlike(const Operation& one, const Operation& other) {
  return IsSettled(one) && IsSettled(other) && one.outcome.flags == other.outcome.flags &&
         one.body.ToString() == other.body.ToString();
}

inline bool HoldsSame(const Operation& look, const Operation& store) {
  return look.ok() && look.outcome.flags == store.request.flags &&
         look.body.size() == store.data.size() && look.body.ToString() == store.data.ToString();
}

// The request that stores what `fetched` found, for the time that it has left.
inline Request StoreOf(const Operation& fetched, Workshop& workshop) {
  Request store = MetaRequest(Command::kMetaSet, fetched.request.key, "FT");
  store.flags = fetched.outcome.flags;
  store.value_bytes = fetched.body.size();
  store.ttl = TtlForCopy(fetched.outcome.ttl, workshop.loop.engine().UnixSeconds());
  return store;
}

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

  Request StoreOf(const Operation& fetched) const {
    Request store = carpool::StoreOf(fetched, workshop_);
    if (request_.meta.Has('b')) store.meta.Add('b');
    return store;
  }

  Job SendToEach(const Homes& homes, Request request, const Buffer* data, Operations& sent) const {
    Join join;
    for (Route* home : homes) {
      sent.push_back(Spawn(request, data));
      sent.back()->origin.wants_token = request.meta.Has('N');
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
