// A replicated write finds its primary, whose answer is the client's.
#include <utility>

#include "balancer/hash.h"
#include "proxy/routes/lease/placeholders.h"
#include "proxy/routes/replica/write_phases.h"

namespace carpool {

Coroutine ReplicatedWrite::Decide() {
  Replicas absent;
  while (!followers_.empty()) {
    Route* replica = followers_.front();
    followers_.erase(followers_.begin());
    if (!Serving({replica}).empty()) {
      co_await DecideOn(*replica, std::exchange(absent, {}));
      // A set that one server has no room for may fit on the next.
      const bool refused =
          decision_->outcome.status == Status::kError && IsUnconditional(request());
      if (!decision_->failed() && !refused) {
        primary_ = replica;
        co_return;
      }
      if (decision_->attempt.sent && !IsRepeatable(request())) {
        // It may have been applied and read, so no other replica keeps the value from before it.
        // Nor does this one, which may be back at once, and be given a copy.
        if (terms_.restores) passed_over_.push_back(replica);
        passed_over_.insert(passed_over_.end(), followers_.begin(), followers_.end());
        primary_lost_ = true;
        co_return;
      }
      if (decision_->failed()) missed_.push_back(replica);
    } else {
      absent.push_back(replica);
      missed_.push_back(replica);
    }
    passed_over_.push_back(replica);
  }
}

// Those that were passed over, if a write there on the old value could undo this one for good.
Replicas ReplicatedWrite::MayGetCopy() const {
  if (!terms_.restores || IsUnconditional(request()) || touches() || Adds() || is_about_lease() ||
      is_copy())
    return {};
  Replicas replicas = missed_;
  replicas.insert(replicas.end(), contested_.begin(), contested_.end());
  return replicas;
}

OperationPtr ReplicatedWrite::SpawnCount(Marking marking) const {
  OperationPtr count = Spawn(Look(field::kCas));
  count->context.marking = marking;
  return count;
}

// A copy to a replica that was passed over loses its guard to the delete, or sees the count, or has
// read the source after the write.
Coroutine ReplicatedWrite::DecideOn(Route& replica, Replicas absent) {
  OperationPtr begin;
  if (Replicas exposed = MayGetCopy(); !exposed.empty()) {
    absent = std::move(exposed);
    begin = SpawnCount(Marking::kBeginBypass);
    co_await Ask(replica, *begin);
    NoteAnswer(replica, *begin);
  }
  if (!absent.empty()) co_await InvalidateAbsent(std::move(absent), replica);
  if (begin && begin->failed()) {
    decision_ = Spawn(request());
    decision_->SetFailure(begin->attempt.failure);
    co_return;
  }
  co_await AskPrimary(replica);
  NoteAnswer(replica, *decision_);
  if (begin && begin->ok())
    Send(counting_, replica, *counts_.emplace_back(SpawnCount(Marking::kEndBypass)));
}

// A replica that ranks above `primary` may return at any moment, and decide an incr on the old
// value, whose copy would undo this write. So it loses the key before the write as well as after.
Coroutine ReplicatedWrite::InvalidateAbsent(Replicas absent, Route& primary) {
  if (touches()) co_return;
  if (Adds()) {
    // An add that will be refused must not cost the holder its lock.
    const OperationPtr look = Spawn(Look(0));
    co_await Ask(primary, *look);
    if (look->ok()) co_return;
  }
  Operations deletes;
  co_await DeleteFrom(absent, deletes);
}

// The answer to `ms I` does not say whether it stored a stale item, so it goes without I first.
Coroutine ReplicatedWrite::AskPrimary(Route& replica) {
  const bool stores = request().command == Command::kMetaSet;
  int guards_met = 0;
  marked_ = request().command == Command::kMetaDelete && request().meta.HasAny("Ix");
  while (true) {
    decision_ = Spawn(request(), &write().data, write().context.token);
    if (stores && !marked_) decision_->request.meta = request().meta.Without("I");
    decision_->request.meta.Add('c');
    if (touches()) decision_->request.meta.Add('f');
    Mark(*decision_);
    co_await AskMindingGuard(replica);
    if (located_ && IsGuard(*decision_) && guards_met++ < 3) {
      // The key has been deleted since.
      const OperationPtr removal = Spawn(DeleteIfCas(request().key, decision_->outcome.cas));
      co_await Ask(replica, *removal);
      continue;
    }
    if (located_ && IsGuard(*decision_)) {
      decision_->Rewind();
      decision_->outcome.status = Status::kMiss;
    }
    if (marked_ || !request().meta.Has('I') || !stores ||
        decision_->outcome.status != Status::kExists)
      break;
    marked_ = true;
  }
}

// To memcached a guard is an item like any other. If the command meets one, the decision is the
// guard, or else the answer for a missing key.
Coroutine ReplicatedWrite::AskMindingGuard(Route& primary) {
  if (!terms_.restores) co_return co_await Ask(primary, *decision_);
  if (WouldBuildOnGuard()) {
    co_return co_await ChangeAsIfAbsent(
        reactor(), primary, *decision_,
        request().minds_placeholders ? Absent::kEither : Absent::kGuard);
  }
  if (request().command == Command::kMetaDelete && !request().meta.Has('C'))
    co_return co_await DeleteMindingGuard(primary);
  co_await Ask(primary, *decision_);
  // A route that swaps for its own ends has no use for the difference.
  if (decision_->outcome.status != Status::kExists || request().guard_is_optional ||
      purpose() == Purpose::kRepair)
    co_return;
  Operations looks;
  const Replicas only_primary(1, &primary);
  co_await SendToEach(only_primary, LookForGuard(), nullptr, looks);
  if (IsGuard(*looks[0]) || looks[0]->outcome.status == Status::kMiss)
    decision_->TakeOutcome(*looks[0]);
}

// A guard may be removed, but must not be marked or emptied. Only for those does it await its look.
Coroutine ReplicatedWrite::DeleteMindingGuard(Route& primary) {
  WaitGroup group;
  const OperationPtr look = Spawn(marked_ ? LookForGuard() : Look(field::kSize));
  Send(group, primary, *look);
  if (marked_) {
    co_await group;
    if (IsGuard(*look)) co_return decision_->TakeOutcome(*look);
    decision_->context.unresponsive |= look->attempt.failure == Failure::kTimeout;
  }
  group.Send(primary, *decision_);
  co_await group;
  if (IsGuard(*look) && decision_->ok()) decision_->outcome.status = Status::kMiss;
}

// An `mg` would take the flag W of a stale item from the clients, but no other can spell any key.
Request ReplicatedWrite::LookForGuard() const {
  if (request().meta.Has('b')) return Look(field::kSize | field::kCas);
  return {.command = Command::kGets, .key = request().key};
}

bool ReplicatedWrite::HasBypassedPrimary() const {
  return terms_.restores && primary_ != nullptr && decision_->ok() && !missed_.empty();
}

void ReplicatedWrite::Mark(Operation& decision) const {
  if (Removes()) {
    decision.context.marking = Marking::kTombstone;
  } else if (terms_.restores && !passed_over_.empty() && HasOwnValue() &&
             (IsUnconditional(request()) || Adds() || Replaces() || stands_in_)) {
    decision.context.marking = Marking::kBypass;
    decision.context.value_hash = Hash(write().data.ToString());
  }
}

// An append would succeed on a guard. An add or incr fails there, until the key has been located.
bool ReplicatedWrite::WouldBuildOnGuard() const {
  if (IsUnconditional(request())) return false;
  if (request().command == Command::kMetaSet)
    return !request().meta.Has('C') && (located_ || request().mode != 'E');
  return located_ && request().command == Command::kMetaArithmetic;
}

}  // namespace carpool
