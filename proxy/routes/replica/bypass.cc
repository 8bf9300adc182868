// A replicated write passes over the key's usual primary, or finds that another one has.
#include "proxy/routes/replica/write_phases.h"

namespace carpool {
namespace {

// The pauses that a copy gets to settle the count, or a set to reach the follower.
constexpr int kSettlingPolls = 10;

}  // namespace

// Those that this write has passed over, and on which others may decide theirs.
Replicas ReplicatedWrite::Outranking() const {
  if (touches()) return {};
  Replicas replicas = missed_;
  replicas.insert(replicas.end(), contested_.begin(), contested_.end());
  return replicas;
}

// A replica that ranks higher may return at any moment, and decide an incr on the old value. So it
// loses the key before the write as well as after. A copy to it loses its guard to that delete, or
// sees the count, or has read the source after the write.
Coroutine ReplicatedWrite::DecideOn(Route& replica) {
  EndBypass();
  const Replicas outranking = Outranking();
  if (outranking.empty()) co_return co_await AskPrimary(replica);
  if (Adds()) {
    // An add that will be refused must not cost the holder its lock.
    const OperationPtr look = Spawn(Look(0));
    co_await Ask(replica, *look);
    NoteAnswer(replica, *look);
    if (look->ok()) co_return co_await AskPrimary(replica);
  }
  OperationPtr begin;
  if (terms_.restores && !is_about_lease() && !is_copy()) {
    begin = SpawnMarking(Marking::kBeginBypass);
    co_await Ask(replica, *begin);
    NoteAnswer(replica, *begin);
  }
  Operations deletes;
  co_await DeleteFrom(outranking, deletes);
  if (begin && begin->failed()) {
    decision_ = Spawn(request());
    co_return decision_->SetFailure(begin->attempt.failure);
  }
  if (begin && begin->ok()) counted_on_ = &replica;
  co_await AskPrimary(replica);
}

// It follows the second delete, which would otherwise remove a copy and whatever was built on that.
// It follows the last tombstone too, since one that is newer than the count is no bypass's.
void ReplicatedWrite::EndBypass() {
  if (Route* replica = std::exchange(counted_on_, nullptr))
    Send(counting_, *replica, *counts_.emplace_back(SpawnMarking(Marking::kEndBypass)));
}

// Whether a follower has decided a write that the primary may have missed.
Coroutine ReplicatedWrite::FindBypass(const Operations& looks, bool& found) {
  for (size_t i = 0; i < looks.size(); ++i) {
    const Bypasses& bypasses = looks[i]->attempt.bypasses;
    bypassed_lately_ |= bypasses.cas != 0;
    if (found || !bypasses.unsettled) continue;
    if (IsNewerThanBypasses(*looks[i])) {
      // The follower may lose that value, and with it the only sign that the primary has caught up.
      Send(counting_, *followers_[i], *counts_.emplace_back(SpawnSettlement(*looks[i])));
      continue;
    }
    found = bypasses.under_way || Holds(*looks[i]);
    if (found) continue;
    // It may have been a delete that some replica has missed. A replay or an eviction is none.
    const OperationPtr check = SpawnMarking(Marking::kCheck);
    check->request.cas = bypasses.cas;
    co_await Ask(*followers_[i], *check);
    found = check->attempt.marked_earlier && check->attempt.missed;
  }
}

// For an incr or append. If it has built on a value that another proxy has replaced, its result
// must go nowhere. So it makes the delete that the other proxy owes, and is then a lost write.
Coroutine ReplicatedWrite::LookMindingBypasses(Request look, Operations& looks) {
  for (int polls = 0;; ++polls) {
    looks.clear();
    co_await SendToEach(followers_, look, nullptr, looks, nullptr, Marking::kThenBypasses);
    bool found = false;
    co_await FindBypass(looks, found);
    if (!found) co_return;
    met_bypass_ = true;
    if (polls == kSettlingPolls) break;
    const bool slept = co_await terms_.sleepers->Sleep(kBypassPoll);
    if (!slept) break;
  }
  const Replicas primary(1, primary_);
  Operations deletes;
  co_await DeleteFrom(primary, deletes);
}

}  // namespace carpool
