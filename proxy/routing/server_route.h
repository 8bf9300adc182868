// The leaf of every route: one server.
//
// A write that the server does not confirm is owed to it as a delete before it finishes. A key in
// doubt reads as a miss. Where a key has several homes, cas values carry the server's tag, so that
// one server's never passes on another.
#pragma once

#include <memory>
#include <utility>

#include "proxy/core/route.h"
#include "proxy/routing/unconfirmed_writes.h"
#include "proxy/upstream/upstream.h"

namespace carpool {

class ServerRoute final : public Route, Continuation {
 public:
  ServerRoute(std::shared_ptr<Upstream> upstream, UnconfirmedWrites& unconfirmed, uint64_t cas_tag,
              bool is_replica)
      : upstream_(std::move(upstream)),
        unconfirmed_(unconfirmed),
        cas_tag_(cas_tag),
        is_replica_(is_replica) {}

  void Send(Operation& operation) override;
  Availability AvailabilityOf(const Operation& operation) const override {
    if (!upstream_->up()) return {.any_out = true};
    return {upstream_->status().up_since, upstream_->InDoubt(operation.hash) ? 0 : 1,
            !upstream_->status().refilling && !upstream_->may_be_new(), upstream_->delay()};
  }

 private:
  void OnDone(Operation& operation, uint32_t note) override;

  std::shared_ptr<Upstream> upstream_;
  UnconfirmedWrites& unconfirmed_;
  uint64_t cas_tag_;
  bool is_replica_;
};

}  // namespace carpool
