// A replicated write looks for its key on the followers, in case the primary has lost it.
#include "proxy/routes/replica/restore.h"
#include "proxy/routes/replica/write_phases.h"
#include "proxy/routing/fill_tracker.h"

namespace carpool {
namespace {

// The wait for writes that bypass the primary has an end, since a dead proxy's stay counted.
constexpr Duration kBypassPatience = std::chrono::milliseconds(100);

}  // namespace

// Whether it succeeds on a primary that has lost the key.
bool ReplicatedWrite::Creates() const {
  if (write().context.token != nullptr && write().context.token->after_miss) return false;
  return request().meta.Has('N') || Adds();
}

bool ReplicatedWrite::MayLackKey() const {
  if (primary_ == nullptr) return false;
  // A guard is no number.
  if (IsGuard(*decision_) ||
      (decision_->refused() && request().command == Command::kMetaArithmetic))
    return true;
  if (IsUnconditional(request()) || followers_.empty()) return false;
  const Status status = decision_->outcome.status;
  // An old server is not even asked about another's cas value.
  return status == Status::kMiss || status == Status::kNotStored ||
         (status == Status::kExists && request().guard_is_optional);
}

// One that lacks the key gets a guard first, since nothing could be swapped over an absence.
void ReplicatedWrite::LookAtFollowers(WaitGroup& group) {
  const Replicas serving = Serving(followers_);
  const bool may_create = HasOwnValue() && (IsUnconditional(request()) || Creates());
  for (size_t i = 1; i < serving.size(); ++i) {
    if (may_create) Send(group, *serving[i], *guards_.emplace_back(Spawn(Guard())));
    Send(group, *serving[i],
         *looks_.emplace_back(serving[i], Spawn(Look(field::kSize | field::kCas))).second);
  }
}

// The primary is left alone, since a look at a stale item takes the flag W from the clients.
Coroutine ReplicatedWrite::LocateIfAnyHolds() {
  WaitGroup group;
  LookAtFollowers(group);
  co_await group;
  bool held = false;
  for (const auto& [follower, look] : looks_) {
    NoteAnswer(*follower, *look);
    held |= IsSettled(*look);
  }
  located_ = true;
  if (held || !HasOwnValue()) looks_.clear();
  if (held) co_await Locate();
}

// Where the key cannot be copied, the first replica that has it decides.
Coroutine ReplicatedWrite::Locate(bool copies) {
  Restored restored;
  const Instant end = reactor().loop.now() + kBypassPatience;
  // To decide elsewhere while another write has its copy on the primary could cost the key.
  for (int losses = 0; losses < 4;) {
    restored = {};
    co_await Restore(*this, followers_, restored, copies ? Copying::kOnDemand : Copying::kNone);
    if (!restored.raced) break;
    bool waits = restored.bypassed && reactor().loop.now() < end;
    if (waits) waits = co_await terms_.sleepers->Sleep(kBypassPoll);
    if (!waits) ++losses;
  }
  located_ = true;
  held_ = restored.holder != nullptr;
  looks_.clear();
  // A lease is no value for a client to build on.
  if (restored.holder == nullptr || (restored.is_placeholder && Builds())) co_return;
  // Other writers still take those before it for the primary, so they get no copy.
  const Replicas before(followers_.begin(), std::ranges::find(followers_, restored.holder));
  for (Route* lacking : Serving(before)) {
    stands_in_ = true;
    if (restored.raced || !copies) contested_.push_back(lacking);
    passed_over_.push_back(lacking);
    followers_.erase(std::ranges::find(followers_, lacking));
  }
}

// It goes to no replica, since one that lost the key just now would take it.
Coroutine ReplicatedWrite::RefuseAdd() {
  if (const std::optional<Request> check = SizeCheck(request())) {
    decision_ = Spawn(*check, &write().data);
    co_await Ask(*followers_.front(), *decision_);
    if (decision_->refused()) co_return;
  }
  decision_ = Spawn(request());
  decision_->outcome.status = Status::kNotStored;
}

}  // namespace carpool
