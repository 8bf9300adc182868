// A replicated write that its primary has lost is made again, salvaged, or deleted everywhere.
#include "proxy/routes/replica/restore.h"
#include "proxy/routes/replica/salvage.h"
#include "proxy/routes/replica/write_phases.h"

namespace carpool {

bool ReplicatedWrite::Orphans(const Operation& look) {
  const bool lost =
      look.failed() || IsOfNewProcess(look) || (terms_.restores && !Removes() && !Holds(look));
  primary_answers_ = !look.failed();
  orphaned_ = lost && IsUnconditional(request()) && decision_->ok();
  return orphaned_;
}

// Such a primary may have been given the old value again.
bool ReplicatedWrite::IsOfNewProcess(const Operation& look) const {
  return terms_.restores && look.attempt.cas_domain != decision_->attempt.cas_domain;
}

bool ReplicatedWrite::IsGone(const Operation& latest) const {
  return terms_.restores && (latest.failed() || (IsOfNewProcess(latest) && !IsOwn(latest)));
}

// A delete that was meant for an older value, such as a replay, may have removed this write, and a
// follower's old value have been copied to the primary. That looks like a later write.
Coroutine ReplicatedWrite::FindUndone(const Operation& latest, bool& undone) {
  if (!terms_.restores || is_copy() || Removes() || !decision_->has_token() ||
      decision_->outcome.cas == kVoidCas || request().meta.Has('E') || !IsSettled(latest) ||
      IsOwn(latest))
    co_return;
  const OperationPtr check = Spawn(Look(0));
  check->request.cas = decision_->outcome.cas;
  check->context.marking = Marking::kCheckRestored;
  co_await Ask(*primary_, *check);
  undone = check->ok() && check->attempt.marked;
}

// For a primary that has nothing to bring the followers in line with. Leaves no followers if it
// has dealt with them.
Coroutine ReplicatedWrite::DoWithoutPrimary(const Replicas& followers, bool gone) {
  bool saved = false;
  bool salvages = decision_->ok() && !is_copy() && !Removes();
  if (salvages && !gone) {
    // A client may have deleted it, and another may be storing it anew.
    Operations looks;
    const Replicas primary(1, primary_);
    Request look = Look(field::kSize);
    if (decision_->outcome.cas != kVoidCas && !request().meta.Has('E'))
      look.cas = decision_->outcome.cas;
    co_await SendToEach(primary, look, nullptr, looks, nullptr, Marking::kCheck);
    // A tombstone of unknown age does not stop an add, since a lost lock can be won twice.
    const bool undated = decision_->outcome.cas == kVoidCas && IsClientsAdd();
    salvages = erased_ = (undated || !looks[0]->attempt.marked) && !looks[0]->attempt.flushing;
    // That delete may also be one that its proxy gave up on, before it stored a value elsewhere.
    if (!salvages) co_await FindBypassed(*this, followers, salvages);
  }
  if (salvages) co_await Salvage(*this, *decision_, all_, followers, saved);
  if (saved) {
    Restored restored;
    co_await Restore(*this, all_, restored);
  } else if ((gone || erased_) && salvages && IsClientsAdd() && lost_add_ == nullptr) {
    orphaned_ = true;
  } else if (gone) {
    primary_lost_ = true;
    co_await Invalidate(all_);
  }
  if (!saved && !gone && !orphaned_) co_return;
  erased_ = false;
  followers_.clear();
}

// The followers have given up the old value, but a reader may have fetched it first. A plain delete
// could remove a later write.
Coroutine ReplicatedWrite::StopCopyToPrimary(const Replicas& followers) {
  OperationPtr latest = Spawn(Look(field::kSize | field::kCas));
  co_await Ask(*primary_, *latest);
  if (IsGuard(*latest)) {
    const OperationPtr removal = Spawn(DeleteIfCas(request().key, latest->outcome.cas));
    co_await Ask(*primary_, *removal);
    latest = Spawn(Look(field::kSize | field::kCas));
    co_await Ask(*primary_, *latest);
  }
  bool gone = IsGone(*latest);
  if (!gone) co_await FindUndone(*latest, gone);
  if (gone) co_await DoWithoutPrimary(followers, gone);
}

}  // namespace carpool
