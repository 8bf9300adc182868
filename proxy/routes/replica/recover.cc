// A replicated write that its primary has lost is made again, salvaged, or deleted everywhere.
#include "proxy/routes/replica/restore.h"
#include "proxy/routes/replica/salvage.h"
#include "proxy/routes/replica/write_phases.h"

namespace carpool {

bool ReplicatedWrite::Orphans(const Operation& look) {
  const bool lost =
      look.failed() || IsOfNewProcess(look) || (terms_.restores && !Removes() && !Holds(look));
  primary_answers_ = !look.failed();
  orphaned_ = lost && CanBeStoredAgain();
  return orphaned_;
}

// Such a primary may have been given the old value again.
bool ReplicatedWrite::IsOfNewProcess(const Operation& look) const {
  return terms_.restores && look.attempt.cas_domain != decision_->attempt.cas_domain;
}

// To make such a write again could undo a later one.
bool ReplicatedWrite::IsCopyOfOwn(const Operation& latest) const {
  if (!HasOwnValue() || !IsCopiable(latest) || !HoldsSame(latest, write())) return false;
  const int64_t ttl = request().ttl;
  const int64_t left = latest.outcome.ttl;
  return ttl == 0 ? left < 0 : left > 0 && left <= ttl && left >= ttl - 2;
}

// Whether the primary has failed or restarted since it decided. Or a delete that was meant for an
// older value, such as a replay, has removed this write, and a follower's old value has been copied
// to the primary, which looks like a later write.
Coroutine ReplicatedWrite::FindGone(const Operation& latest, bool& gone) {
  if (!terms_.restores) co_return;
  gone = latest.failed() || (IsOfNewProcess(latest) && !IsOwn(latest));
  // A replica that is a route may have asked another of its servers, or made a copy of its own.
  const bool may_fork = bypassed_lately_ || primary_->AvailabilityOf(write()).homes <= 1;
  forked_ |= latest.failed() || (gone && may_fork);
  if (gone || !ChangesValue() || DecidedAt() == 0 || !IsSettled(latest) || IsOwn(latest) ||
      IsCopyOfOwn(latest))
    co_return;
  const OperationPtr check = SpawnCheck(Marking::kCheckRestored);
  co_await Ask(*primary_, *check);
  // The copy may have been deleted again by now.
  gone = check->outcome.status != Status::kError && check->attempt.marked;
  undone_ = gone;
  forked_ |= gone && may_fork;
}

OperationPtr ReplicatedWrite::SpawnCheck(Marking marking) const {
  OperationPtr check = SpawnMarking(marking);
  check->request.cas = overwritten_at_ != 0 ? overwritten_at_ : DecidedAt();
  return check;
}

// For a write that is gone, and cannot be made again. If a set has come since, the primary's value
// owes nothing to the old one, and only the others may still have that.
Coroutine ReplicatedWrite::GiveUp(const Replicas& followers) {
  const OperationPtr check = SpawnCheck(Marking::kCheckStored);
  if (std::exchange(undone_, false)) co_await Ask(*primary_, *check);
  if (!check->attempt.marked || !check->ok() || IsOfNewProcess(*check)) {
    primary_lost_ = true;
    co_return co_await Invalidate(all_);
  }
  overwritten_at_ = check->outcome.cas;
  Replicas others = all_;
  others.erase(std::ranges::find(others, primary_));
  co_await Invalidate(others);
  co_await StopCopyToPrimary(followers);
}

// The primary lacks the key, but a client may have deleted it, and another may be storing it anew.
Coroutine ReplicatedWrite::FindErased() {
  Operations looks;
  const Replicas primary(1, primary_);
  Request look = Look(field::kSize);
  look.cas = DecidedAt();
  co_await SendToEach(primary, look, nullptr, looks, nullptr, Marking::kCheck);
  // A tombstone of unknown age does not stop an add, since a lost lock can be won twice.
  const bool undated = decision_->outcome.cas == kVoidCas && IsClientsAdd();
  erased_ = (undated || !looks[0]->attempt.marked) && !looks[0]->attempt.flushing;
  // A tombstone precedes its delete, so one from just before this write may yet explain the loss.
  vanished_ = erased_ && !looks[0]->attempt.marked_earlier;
}

// Whether the key has done more than expire or be deleted. A copy to the primary tells of trouble
// too, and after one a tombstone may be that of another write, which has given up.
Coroutine ReplicatedWrite::FindForked() {
  forked_ |= met_bypass_ || (vanished_ && bypassed_lately_);
  if (forked_ || !(vanished_ || bypassed_lately_)) co_return;
  const OperationPtr check = SpawnCheck(Marking::kCheckRestored);
  co_await Ask(*primary_, *check);
  forked_ = check->attempt.marked || (vanished_ && check->attempt.marked_earlier);
}

// For a cas that is lost. If it has compared an outdated value, another may have succeeded too.
Coroutine ReplicatedWrite::FindOtherDecider(const Replicas& followers) {
  Operations looks;
  co_await SendToEach(followers, Look(field::kSize), nullptr, looks, nullptr,
                      Marking::kThenBypasses);
  met_bypass_ = std::ranges::any_of(
      looks, [](const OperationPtr& it) { return it->attempt.bypasses.unsettled; });
}

// For a primary that has nothing to bring the followers in line with. Leaves no followers if it
// has dealt with them.
Coroutine ReplicatedWrite::DoWithoutPrimary(const Replicas& followers, bool gone) {
  const bool has_result = decision_->ok() && ChangesValue();
  if (has_result && !gone) co_await FindErased();
  const bool lost = has_result && (gone || erased_);
  // The delete may also be one that its proxy gave up on, before it stored a value elsewhere.
  bool bypassed = false;
  if (has_result && !lost) co_await FindBypassed(*this, *decision_, followers, bypassed);
  bool saved = false;
  if (lost || bypassed) co_await Salvage(*this, *decision_, all_, followers, saved);
  if (!saved && MindsBypasses()) co_await FindForked();
  if (!saved && lost && IsClientsCas()) co_await FindOtherDecider(followers);
  if (saved) {
    forked_ = false;
    Restored restored;
    co_await Restore(*this, all_, restored);
  } else if (lost && IsClientsAdd() && lost_add_ == nullptr) {
    orphaned_ = true;
  } else if (gone) {
    co_await GiveUp(followers);
  } else {
    co_return;
  }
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
  bool gone = false;
  co_await FindGone(*latest, gone);
  if (gone) co_await DoWithoutPrimary(followers, gone);
}

}  // namespace carpool
