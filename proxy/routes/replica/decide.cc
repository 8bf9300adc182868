// A replicated write finds its primary, whose answer is the client's.
#include <utility>

#include "balancer/hash.h"
#include "proxy/routes/lease/placeholders.h"
#include "proxy/routes/replica/write_phases.h"

namespace carpool {

Coroutine ReplicatedWrite::Decide() {
  while (!followers_.empty()) {
    Route* replica = followers_.front();
    followers_.erase(followers_.begin());
    bool may_decide = !Serving({replica}).empty();
    if (may_decide && CannotTrustMiss() && Creates()) {
      const OperationPtr look = Spawn(Look(field::kSize));
      co_await Ask(*replica, *look);
      NoteAnswer(*replica, *look);
      may_decide = Holds(*look);
    }
    if (may_decide) {
      co_await DecideOn(*replica);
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
      missed_.push_back(replica);
    }
    passed_over_.push_back(replica);
  }
}

bool ReplicatedWrite::CannotTrustMiss() const {
  const auto is_missed = [this](Route* it) { return std::ranges::count(missed_, it) > 0; };
  return terms_.old_homes != nullptr && purpose() == Purpose::kClient && !KeepsValue(request()) &&
         std::ranges::all_of(Serving(*terms_.old_homes), is_missed);
}

void ReplicatedWrite::SettleAnswer() {
  // Readers may have seen its value, so it cannot be refused any more.
  if (lost_add_ && decision_ && decision_->outcome.status == Status::kNotStored)
    decision_ = std::move(lost_add_);
  if (CannotTrustMiss() && primary_ != nullptr && !decision_->refused() && PrimaryLacksKey())
    decision_->SetFailure(Failure::kUnavailable);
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
  NoteAnswer(replica, *decision_);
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
