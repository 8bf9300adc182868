// The requests that one write makes of a key's replicas.
#pragma once

#include <absl/container/inlined_vector.h>

#include <algorithm>
#include <numeric>

#include "proxy/core/route.h"
#include "proxy/routing/coroutine.h"
#include "proxy/routing/requests.h"
#include "proxy/routing/sleepers.h"

namespace carpool {

// First to last.
using Replicas = absl::InlinedVector<Route*, 4>;
using Operations = absl::InlinedVector<OperationPtr, 4>;

class SubRequests {
 public:
  // With `background`, no client waits for them. They then go to one replica at a time, and give
  // way to clients' requests.
  SubRequests(ReactorContext& reactor, const Operation& write, int32_t guard_seconds,
              Sleepers* background = nullptr)
      : reactor_(reactor),
        write_(write),
        request_(AsMeta(write.request)),
        guard_seconds_(guard_seconds),
        background_(background) {}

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
  Request Guard() const { return MakeGuard(request_.key, guard_seconds_); }

  // A look for the sake of its marking. Asked for a cas value, a replica that is a route answers
  // from the server that decides writes.
  OperationPtr SpawnMarking(Marking marking, uint64_t value_hash = 0) const {
    OperationPtr look = Spawn(Look(field::kCas));
    look->context.marking = marking;
    look->context.value_hash = value_hash;
    return look;
  }

  // It has no effect if there has been a bypass since the look.
  OperationPtr SpawnSettlement(const Operation& look) const {
    OperationPtr settlement = SpawnMarking(Marking::kSettleBypasses);
    settlement->request.cas = look.attempt.bypasses.cas;
    return settlement;
  }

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

  // Holds background work back while clients are being served, for a millisecond at most. Once it
  // is in step with a client's request, it would delay that at every hop.
  Coroutine GiveWay() const {
    constexpr Duration kPause = std::chrono::microseconds(125);
    const Instant until = reactor_.loop.now() + std::chrono::milliseconds(1);
    while (background_ != nullptr && reactor_.peak_busy_clients > 0 &&
           reactor_.loop.now() < until) {
      const bool slept = co_await background_->Sleep(kPause);
      if (!slept) break;
    }
  }

  // `sent` is empty, and gets each replica's answer.
  Coroutine SendToEach(const Replicas& replicas, Request request, const Buffer* data,
                       Operations& sent, FillToken* token = nullptr,
                       Marking marking = Marking::kNone) const {
    for (size_t i = 0; i < replicas.size(); ++i) {
      sent.push_back(Spawn(request, data, token));
      if (marking != Marking::kNone) sent.back()->context.marking = marking;
    }
    if (background_ != nullptr) {
      co_await SendInTurn(replicas, sent);
    } else {
      WaitGroup group;
      for (size_t i = 0; i < replicas.size(); ++i) Send(group, *replicas[i], *sent[i]);
      co_await group;
    }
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
  // The order is the same for every key, so that the keys of a batch travel together.
  Coroutine SendInTurn(const Replicas& replicas, const Operations& sent) const {
    absl::InlinedVector<size_t, 4> order(replicas.size());
    std::iota(order.begin(), order.end(), 0);
    std::ranges::sort(order, {}, [&](size_t i) { return replicas[i]->name_hash; });
    for (const size_t i : order) {
      co_await GiveWay();
      WaitGroup group;
      Send(group, *replicas[i], *sent[i]);
      co_await group;
    }
  }

  ReactorContext& reactor_;
  const Operation& write_;
  Request request_;
  int32_t guard_seconds_;
  Sleepers* background_;
  mutable Replicas unresponsive_;
};

}  // namespace carpool
