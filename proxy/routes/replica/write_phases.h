// The state of one replicated write, and its phases. Each phase has a file: locate.cc, decide.cc,
// bypass.cc, propagate.cc, repair.cc and recover.cc. replicated_write.cc runs them, again if the
// primary changes.
#pragma once

#include <utility>

#include "proxy/routes/replica/replicated_write.h"
#include "proxy/routes/replica/restore.h"

namespace carpool {

class ReplicatedWrite : SubRequests {
 public:
  ReplicatedWrite(ReactorContext& reactor, const Operation& operation, const Replicas& replicas,
                  const WriteTerms& terms)
      : SubRequests(reactor, operation, terms.guard_seconds),
        all_(replicas),
        terms_(terms),
        followers_(replicas) {}

  Coroutine Run();
  // The primary's answer, or the last failure. Null if no replica serves the key.
  const Operation* decision() const { return decision_.get(); }

 private:
  void NoteLooks() const;
  void ReadmitReturned();
  bool HandOver();
  bool AnyHasReturned() const;
  bool AnyMayHideAReturn() const;
  bool StartOver();
  Coroutine ProlongTombstones();

  // Locating the key.
  bool Creates() const;
  bool MayLackKey() const;
  void LookAtFollowers(WaitGroup& group);
  Coroutine LocateIfAnyHolds();
  Coroutine Locate(bool copies = true);
  Coroutine RefuseAdd();

  // Deciding.
  Coroutine Decide();
  bool CannotTrustMiss() const;
  void SettleAnswer();
  Coroutine AskPrimary(Route& replica);
  Coroutine AskMindingGuard(Route& primary);
  Coroutine DeleteMindingGuard(Route& primary);
  Request LookForGuard() const;
  bool HasBypassedPrimary() const;
  void Mark(Operation& decision) const;
  bool WouldBuildOnGuard() const;

  // Bypassing, and being bypassed.
  Replicas Outranking() const;
  Coroutine DecideOn(Route& replica);
  void EndBypass();
  Coroutine FindBypass(const Operations& looks, bool& found);
  Coroutine LookMindingBypasses(Request look, Operations& looks);

  // Propagating.
  Coroutine Propagate();
  Coroutine CopyOrRepair();
  bool LostToCopy() const;
  bool PrimaryLacksKey() const;
  Coroutine SwapOverLooks(bool& in_line);
  Coroutine YieldToBypass(const Replicas& followers, bool& yielded);
  Coroutine Copy(bool& in_line);
  Coroutine Invalidate(const Replicas& replicas);
  void NoteRemovals(const Operations& sent);
  Request TouchRequest() const;
  Coroutine Touch(const Replicas& passed_over);
  Coroutine TouchAgain(const Replicas& followers);

  // Repairing.
  Coroutine Repair();
  bool IsOwn(const Operation& look) const;
  bool Removes() const;
  bool MayFillGaps() const;
  Request LookForRepair(bool spreads) const;
  Coroutine RepairRound(const Replicas& all_followers);
  Coroutine GuardWhereMissing(Operations& looks);
  Coroutine ReadPrimary(OperationPtr& latest);
  OperationPtr SwapFor(const Operation& look, const Operation& latest) const;
  Replicas KeepLosers(const Operations& looks, const Operations& swaps);

  // Recovering.
  bool Orphans(const Operation& look);
  bool IsOfNewProcess(const Operation& look) const;
  bool IsCopyOfOwn(const Operation& latest) const;
  Coroutine FindGone(const Operation& latest, bool& gone);
  OperationPtr SpawnCheck(Marking marking) const;
  Coroutine GiveUp(const Replicas& followers);
  Coroutine FindErased();
  Coroutine FindForked();
  Coroutine FindOtherDecider(const Replicas& followers);
  Coroutine DoWithoutPrimary(const Replicas& followers, bool gone);
  Coroutine StopCopyToPrimary(const Replicas& followers);

  Marking marking() const { return Removes() ? Marking::kTombstone : Marking::kNone; }
  Purpose purpose() const { return write().context.purpose; }
  bool is_copy() const { return purpose() == Purpose::kFill || purpose() == Purpose::kRepair; }
  bool is_about_lease() const {
    return purpose() == Purpose::kFill || purpose() == Purpose::kLease;
  }
  bool StandsForNothing(const Operation& look) const {
    return IsGuard(look) || (is_about_lease() && IsPlaceholder(look));
  }
  bool reserves() const { return terms_.restores && write().context.token != nullptr; }
  bool IsClientsAdd() const { return Adds() && request().flags != kGuardFlags; }
  bool IsClientsCas() const {
    return HasOwnValue() && request().meta.Has('C') && purpose() == Purpose::kClient &&
           !request().guard_is_optional;
  }
  bool Builds() const {
    return request().command == Command::kMetaArithmetic || Extends(request());
  }
  bool MindsBypasses() const { return terms_.restores && Builds() && decision_->ok(); }
  bool touches() const { return request().command == Command::kMetaGet; }
  bool ChangesValue() const { return !is_copy() && !Removes() && !touches(); }
  bool MayRepeat() const { return terms_.restores && IsUnconditional(request()); }
  bool CanBeStoredAgain() const { return IsUnconditional(request()) && decision_->ok(); }
  // The decision's cas value, if it tells which of the primary's items came later. Else 0.
  uint64_t DecidedAt() const {
    const bool ordered =
        decision_->has_token() && decision_->outcome.cas != kVoidCas && !request().meta.Has('E');
    return ordered ? decision_->outcome.cas : 0;
  }
  bool HasOwnValue() const {
    return request().command == Command::kMetaSet && !Extends(request()) && !is_copy() &&
           !request().meta.HasAny("EI");
  }

  static constexpr Duration kBypassPoll = std::chrono::milliseconds(1);

  const Replicas all_;
  const uint64_t unconfirmed_before_ = reactor().unconfirmed_writes;
  WriteTerms terms_;
  Route* primary_ = nullptr;
  Replicas followers_;
  Replicas passed_over_;
  Replicas missed_;     // those of them that were not serving, or failed
  Replicas contested_;  // those of them that others may be copying the key to
  int repeats_ = 0;
  Route* counted_on_ = nullptr;  // as a bypass that is under way
  Operations counts_;            // which nothing but the end of the write waits for
  WaitGroup counting_;

  absl::InlinedVector<std::pair<Route*, OperationPtr>, 3> looks_;  // at followers, before the copy
  Operations guards_;
  bool located_ = false;
  bool held_ = false;  // by some replica, when they were asked
  // The primary decides only because the key could not be copied to the usual one, which may be for
  // a delete that has yet to reach it. So a replica that lacks the key gets no copy.
  bool stands_in_ = false;

  OperationPtr decision_;
  OperationPtr lost_add_;         // an earlier decision, whose value no replica has
  bool marked_ = false;           // the decision left an item that is stale or emptied
  bool erased_ = false;           // the primary has lost it, and has no later tombstone
  bool vanished_ = false;         // nor an earlier one
  bool undone_ = false;           // it has been given the old value again
  uint64_t overwritten_at_ = 0;   // the cas value of a set that has followed there
  bool bypassed_lately_ = false;  // a follower has decided some write in the primary's place
  bool met_bypass_ = false;       // and the primary has seemed to lack that
  bool forked_ = false;           // it is lost, and another client may get the same result
  bool orphaned_ = false;
  bool primary_answers_ = false;
  bool primary_lost_ = false;  // with a change that cannot be made again
  bool removed_copy_ = false;
  bool unconfirmed_ = false;  // some replica may still have the key

  Replicas contended_;          // those that refused a guard in this round of repair
  bool lost_in_vain_ = false;   // to something other than a repair, in the same
  bool primary_holds_ = false;  // the key, in the same
};

}  // namespace carpool
