// The second half of a replicated write: once the primary has decided, it brings the followers in
// line with whatever the primary holds by then. ReplicatedWrite is the first half.
#pragma once

#include "proxy/routes/replica/replicated_write.h"

namespace carpool {

class RepairingWrite : protected SubRequests {
 protected:
  RepairingWrite(ReactorContext& reactor, const Operation& operation, const Replicas& replicas,
                 const WriteTerms& terms)
      : SubRequests(reactor, operation), all_(replicas), terms_(terms), followers_(replicas) {}

  Coroutine Repair();
  Coroutine Invalidate(const Replicas& replicas);
  Coroutine Touch(const Replicas& passed_over);
  void NoteRemovals(const Operations& sent);
  bool Orphans(const Operation& look);
  bool IsOwn(const Operation& look) const;
  bool Removes() const;

  Marking marking() const { return Removes() ? Marking::kTombstone : Marking::kNone; }
  Purpose purpose() const { return write().context.purpose; }
  bool is_copy() const { return purpose() == Purpose::kFill || purpose() == Purpose::kRepair; }
  bool minds_placeholders() const {
    return purpose() == Purpose::kFill || purpose() == Purpose::kLease;
  }
  bool HasOwnValue() const {
    return request().command == Command::kMetaSet && !Extends(request()) && !is_copy() &&
           !request().meta.HasAny("EI");
  }

  const Replicas all_;
  WriteTerms terms_;
  Route* primary_ = nullptr;
  Replicas followers_;
  OperationPtr decision_;
  bool marked_ = false;  // the decision left an item that is stale or emptied
  // It decides only because the key could not be copied to the usual one, which may be for a delete
  // that has yet to reach it. So a replica that lacks the key gets no copy, and none gets one of a
  // value that is partly older than this write.
  bool stands_in_ = false;
  bool orphaned_ = false;
  bool primary_answers_ = false;
  bool primary_lost_ = false;  // with a change that cannot be made again
  bool removed_copy_ = false;
  bool unconfirmed_ = false;  // some replica may still have the key

 private:
  Request TouchRequest() const;
  Coroutine TouchAgain(const Replicas& followers);
  bool IsOfNewProcess(const Operation& look) const;
  bool IsGone(const Operation& latest) const;
  Coroutine DoWithoutPrimary(const Replicas& followers, bool gone);
  Coroutine RepairRound(const Replicas& all_followers);
  Coroutine GuardWhereMissing(Operations& looks);
  Coroutine ReadPrimary(bool for_guards, OperationPtr& latest);
  OperationPtr SwapFor(const Operation& look, const Operation& latest) const;
  Replicas KeepLosers(const Operations& looks, const Operations& swaps);

  Replicas contended_;       // those that refused a guard in this round of repair
  bool lost_guard_ = false;  // in the same
  bool salvaged_ = false;    // or tried to
};

}  // namespace carpool
