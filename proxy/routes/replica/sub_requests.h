// The requests that one write makes of a key's replicas.
#pragma once

#include <absl/container/inlined_vector.h>

#include <algorithm>

#include "proxy/core/route.h"
#include "proxy/routing/coroutine.h"
#include "proxy/routing/requests.h"

namespace carpool {

// First to last.
using Replicas = absl::InlinedVector<Route*, 4>;
using Operations = absl::InlinedVector<OperationPtr, 4>;

class SubRequests {
 public:
  // Work that no client waits for goes in turn, so that a client's request is behind less of it.
  enum class Order : uint8_t { kAtOnce, kInTurn };

  SubRequests(ReactorContext& reactor, const Operation& write, Order order = Order::kAtOnce)
      : reactor_(reactor), write_(write), request_(AsMeta(write.request)), order_(order) {}

  ReactorContext& reactor() const { return reactor_; }
  const Operation& write() const { return write_; }
  const Request& request() const { return request_; }
  bool Adds() const { return IsAdd(request_); }
  bool Replaces() const { return request_.mode == 'R' && !request_.meta.Has('C'); }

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

  // A replica that has timed out once is not waited for again, nor does a shard in it retry.
  void Send(WaitGroup& group, Route& replica, Operation& sent) const {
    sent.context.may_retry &= replica.AvailabilityOf(sent).homes > 1;
    sent.context.unresponsive |= std::ranges::count(unresponsive_, &replica) > 0;
    group.Send(replica, sent);
  }
  void NoteAnswer(Route& replica, const Operation& sent) const {
    if (sent.attempt.failure == Failure::kTimeout) unresponsive_.push_back(&replica);
  }

  Coroutine SendToEach(const Replicas& replicas, Request request, const Buffer* data,
                       Operations& sent, FillToken* token = nullptr,
                       Marking marking = Marking::kNone) const {
    absl::InlinedVector<std::pair<Route*, Operation*>, 4> turns;
    for (Route* replica : replicas) {
      sent.push_back(Spawn(request, data, token));
      if (marking != Marking::kNone) sent.back()->context.marking = marking;
      turns.emplace_back(replica, sent.back().get());
    }
    // The order is the same for every key, so that the keys of a batch travel together.
    if (order_ == Order::kInTurn)
      std::ranges::sort(turns, {}, [](const auto& it) { return it.first->name_hash; });
    WaitGroup group;
    for (const auto& [replica, operation] : turns) {
      Send(group, *replica, *operation);
      if (order_ == Order::kInTurn) co_await group;
    }
    co_await group;
    for (size_t i = 0; i < replicas.size(); ++i) NoteAnswer(*replicas[i], *sent[i]);
  }

  Coroutine DeleteFrom(const Replicas& replicas, Operations& sent,
                       Marking marking = Marking::kNone) const {
    return SendToEach(replicas, DeleteRequest(request_.key, request_.source), nullptr, sent,
                      nullptr, marking);
  }

  Replicas Serving(const Replicas& replicas) const {
    Replicas serving;
    std::ranges::copy_if(replicas, std::back_inserter(serving), [&](Route* it) {
      return it->Serves(write_) && std::ranges::count(unresponsive_, it) == 0;
    });
    return serving;
  }

 private:
  ReactorContext& reactor_;
  const Operation& write_;
  Request request_;
  Order order_;
  mutable Replicas unresponsive_;
};

}  // namespace carpool
