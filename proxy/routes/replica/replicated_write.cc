#include "proxy/routes/replica/replicated_write.h"

#include <utility>

#include "proxy/routes/replica/salvage.h"
#include "proxy/routes/replica/write_phases.h"

namespace carpool {

Coroutine ReplicatedWrite::Run() {
  if (terms_.restores && Creates()) co_await LocateIfAnyHolds();
  if (held_ && Adds()) co_return co_await RefuseAdd();
  do {
    WaitGroup group;
    if (terms_.restores && !located_ && HasOwnValue()) LookAtFollowers(group);
    co_await Decide();
    co_await group;
    NoteLooks();
    // Another proxy may replay a delete on the primary just after the key has been put back.
    for (int tries = 0; tries < 4 && terms_.restores && (!located_ || held_) && MayLackKey();
         ++tries) {
      followers_.insert(followers_.begin(), std::exchange(primary_, nullptr));
      decision_.reset();
      EndBypass();
      ReadmitReturned();
      // Writes that race may each remove the guard of the other's copy.
      co_await Locate(/*copies=*/tries < 3);
      co_await Decide();
    }
    if (HasBypassedPrimary()) co_await MarkBypassingStep(*this, *decision_, *primary_);
    co_await Propagate();
  } while (HandOver() || StartOver());
  SettleAnswer();
  if (MayRepeat() && request().command == Command::kMetaDelete &&
      (AnyHasReturned() || AnyMayHideAReturn()))
    co_await Invalidate(all_);
  if (Removes()) co_await ProlongTombstones();
  EndBypass();
  // No replay will follow, so nothing else would see to a new copy.
  if (removed_copy_ && terms_.restores && !Removes() && primary_ != nullptr && !is_copy() &&
      request().flags != kGuardFlags)
    reactor().control.Post(LostCopy{std::string(terms_.pool), std::string(request().key)});
  co_await counting_;
}

// One that has decided the write since is answering again.
void ReplicatedWrite::NoteLooks() const {
  for (const auto& [follower, look] : looks_) {
    if (follower != primary_) NoteAnswer(*follower, *look);
  }
}

// Other writers take such a replica for the primary again, and two primaries can cost the key.
void ReplicatedWrite::ReadmitReturned() {
  for (Route* returned : Serving(missed_)) {
    for (Replicas* list : {&missed_, &passed_over_})
      list->erase(std::ranges::remove(*list, returned).begin(), list->end());
    if (std::ranges::count(followers_, returned) == 0) followers_.push_back(returned);
  }
  std::ranges::sort(followers_, {}, [this](Route* it) { return std::ranges::find(all_, it); });
}

// Whether the primary failed or lost the value after it had stored it. The write is then decided
// again, so that the others need not lose the key for want of anyone to compare with.
bool ReplicatedWrite::HandOver() {
  if (!std::exchange(orphaned_, false)) return false;
  if (Adds()) lost_add_ = std::move(decision_);
  decision_.reset();
  if (primary_answers_ && repeats_++ < 2) {
    followers_.insert(followers_.begin(), std::exchange(primary_, nullptr));
  } else {
    passed_over_ = {std::exchange(primary_, nullptr)};
  }
  looks_.clear();
  return true;
}

// One that has returned under this write may have been given the old value, and decided an incr
// on it. The same write once more makes the copies of that fail.
bool ReplicatedWrite::AnyHasReturned() const { return !Serving(missed_).empty(); }

// A replica that is a route does not tell that one of its own servers has missed the write. After a
// store it has the key on another, so only a delete leaves it open to a copy.
bool ReplicatedWrite::AnyMayHideAReturn() const {
  const auto has_several_homes = [this](Route* it) {
    return it->AvailabilityOf(write()).homes > 1;
  };
  return reactor().unconfirmed_writes != unconfirmed_before_ &&
         std::ranges::any_of(all_, has_several_homes);
}

bool ReplicatedWrite::StartOver() {
  if (!MayRepeat() || !HasOwnValue() || !AnyHasReturned() || repeats_++ >= 2) return false;
  followers_ = all_;
  primary_ = nullptr;
  passed_over_.clear();
  missed_.clear();
  looks_.clear();
  return true;
}

// Other proxies may read a replica that has not confirmed the delete, until it is replayed.
Coroutine ReplicatedWrite::ProlongTombstones() {
  Operations marks;
  const Replicas serving = Serving(all_);
  // A replica that is a route may have hidden that one of its own servers did not.
  const auto any_out = [this](Route* it) { return it->AvailabilityOf(write()).any_out; };
  if (unconfirmed_ || std::ranges::any_of(serving, any_out))
    co_await SendToEach(serving, Look(0), nullptr, marks, nullptr, Marking::kLongTombstone);
}

Coroutine WriteToReplicas(ReactorContext& reactor, Operation& operation, Replicas replicas,
                          WriteTerms terms) {
  ReplicatedWrite write(reactor, operation, replicas, terms);
  co_await write.Run();
  if (write.decision() == nullptr) {
    operation.Fail(Failure::kUnavailable);
  } else {
    operation.FinishAs(*write.decision());
  }
}

}  // namespace carpool
