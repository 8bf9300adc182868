// The leaf of every route: one server.
//
// A write that the server does not confirm is owed to it as a delete before it finishes. A key in
// doubt reads as a miss. Where a key has several homes, cas values carry the server's tag, so that
// one server's never passes on another.
#pragma once

#include <memory>
#include <utility>

#include "proxy/core/route.h"
#include "proxy/routes/debtors.h"
#include "proxy/upstream/upstream.h"

namespace carpool {

// Whether the request's effect does not depend on what is stored.
bool IsUnconditional(const Request& request);

// Whether a write whose outcome on one server is unknown may be tried on another.
bool IsRepeatable(const Request& request);

class ServerRoute final : public Route, Step {
 public:
  ServerRoute(std::shared_ptr<Upstream> upstream, Debtors& debtors, uint64_t cas_tag)
      : upstream_(std::move(upstream)), debtors_(debtors), cas_tag_(cas_tag) {}

  void Send(Operation& operation) override;
  bool Serves(const Operation& operation) const override {
    return upstream_->up() && !upstream_->InDoubt(operation.hash);
  }

  const Upstream& upstream() const { return *upstream_; }

 private:
  void OnDone(Operation& operation, uint32_t note) override;

  std::shared_ptr<Upstream> upstream_;
  Debtors& debtors_;
  uint64_t cas_tag_;
};

}  // namespace carpool
