// Leases for clients that know only get, set and delete.
//
// A get goes down as it is, and is merged as usual. Only a miss or an empty value is looked at
// again, with `mg ... N`, which leaves a placeholder whose cas value is the token. The client's
// next set of that key is stored only over that placeholder. Meta commands that handle their own
// leases pass through untouched. docs/leases.md has the cases.
#pragma once

#include "proxy/config/config.h"
#include "proxy/core/route.h"
#include "proxy/core/workshop.h"
#include "proxy/routes/job.h"
#include "proxy/routes/lease_book.h"
#include "proxy/routes/waiting_room.h"

namespace carpool {

class LeaseRoute final : public Route, Step {
 public:
  LeaseRoute(Workshop& workshop, LeaseBook& book, WaitingRoom& room, Route& next,
             const LeaseConfig& config)
      : workshop_(workshop), book_(book), room_(room), next_(next), config_(config) {}

  void Send(Operation& operation) override;
  bool Serves(const Operation& operation) const override { return next_.Serves(operation); }
  bool GrantsLeases(const Operation& /*operation*/) const override { return grants(); }

 private:
  // What came of asking for a lease. If `look` found no placeholder, it is the answer.
  struct Bid {
    OperationPtr look;
    bool granted = false;
  };

  bool grants() const { return config_.mode == LeaseMode::kOn; }

  void OnDone(Operation& operation, uint32_t note) override;
  Job Settle(Operation& read);
  Job Acquire(Operation& read);
  Job MakeBid(const Operation& read, Bid& bid);
  bool IsOverdue(const Operation& look) const;
  LeaseBook::Miss MissOf(const Operation& look) const;

  Job LeaseGet(Operation& operation);
  Job LeaseSet(Operation& operation);
  Job Fill(Operation& operation, LeaseBook::Miss miss);
  Job Change(Operation& operation);

  Workshop& workshop_;
  LeaseBook& book_;
  WaitingRoom& room_;
  Route& next_;
  LeaseConfig config_;
};

}  // namespace carpool
