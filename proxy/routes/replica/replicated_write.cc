#include "proxy/routes/replica/replicated_write.h"

#include <utility>

#include "balancer/hash.h"
#include "proxy/routes/lease/placeholders.h"
#include "proxy/routes/replica/repair.h"
#include "proxy/routes/replica/reserved_fill.h"
#include "proxy/routes/replica/restore.h"
#include "proxy/routes/replica/salvage.h"
#include "proxy/routes/replica/stale_marks.h"

namespace carpool {
namespace {

bool IsGuardOrPlaceholder(const Operation& look) { return IsGuard(look) || IsPlaceholder(look); }

class ReplicatedWrite : RepairingWrite {
 public:
  ReplicatedWrite(ReactorContext& reactor, const Operation& operation, const Replicas& replicas,
                  const WriteTerms& terms)
      : RepairingWrite(reactor, operation, replicas, terms) {}

  // The primary's answer, or the last failure. Null if no replica serves the key.
  const Operation* decision() const { return decision_.get(); }

  Coroutine Run() {
    if (terms_.restores && Creates()) co_await LocateIfAnyHolds();
    if (held_ && Adds()) co_return co_await RefuseAdd();
    do {
      WaitGroup group;
      if (terms_.restores && !located_ && HasOwnValue()) LookAtFollowers(group);
      co_await Decide();
      co_await group;
      for (const auto& [follower, look] : looks_) NoteAnswer(*follower, *look);
      // Another proxy may replay a delete on the primary just after the key has been put back.
      for (int tries = 0; tries < 4 && terms_.restores && (!located_ || held_) && MayLackKey();
           ++tries) {
        followers_.insert(followers_.begin(), std::exchange(primary_, nullptr));
        decision_.reset();
        // Writes that race may each remove the guard of the other's copy.
        co_await Locate(/*copies=*/tries < 3);
        co_await Decide();
      }
      co_await Propagate();
    } while (HandOver() || StartOver());
    if (request().command == Command::kMetaDelete && AnyHasReturned()) co_await Invalidate(all_);
    if (Removes()) co_await ProlongTombstones();
    // No replay will follow, so nothing else would see to a new copy.
    if (removed_copy_ && terms_.restores && !Removes() && primary_ != nullptr && !is_copy() &&
        request().flags != kGuardFlags)
      reactor().control.Post(LostCopy{std::string(terms_.pool), std::string(request().key)});
  }

 private:
  // It goes to no replica, since one that lost the key just now would take it. But memcached
  // complains of a value's size before it looks for the key.
  Coroutine RefuseAdd() {
    constexpr uint32_t kFitsAnyServer = 512;  // -I is at least 1k
    if (request().value_bytes > kFitsAnyServer) {
      decision_ = Spawn(StoreIfCas(OwnStore(), kVoidCas), &write().data);
      decision_->request.spares_item = true;
      co_await Ask(*followers_.front(), *decision_);
      if (decision_->refused()) co_return;
    }
    decision_ = Spawn(request());
    decision_->outcome.status = Status::kNotStored;
  }

  Coroutine Decide() {
    Replicas absent;
    while (!followers_.empty()) {
      Route* replica = followers_.front();
      followers_.erase(followers_.begin());
      if (!Serving({replica}).empty()) {
        if (!absent.empty()) co_await InvalidateAbsent(std::exchange(absent, {}), *replica);
        co_await AskPrimary(*replica);
        NoteAnswer(*replica, *decision_);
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

  Coroutine Propagate() {
    if (request().command == Command::kMetaGet) {
      if (request().meta.Has('T')) co_await Touch(passed_over_);
      if (reserves() && primary_ != nullptr && IsPlaceholder(*decision_))
        co_await ReserveFill(*this, followers_);
      co_return;
    }
    // Other writers may take these for the primary, so they get no copy to disagree with it.
    const bool changed =
        primary_ == nullptr || decision_->ok() || PrimaryLacksKey() || LostToCopy();
    if (changed) co_await Invalidate(passed_over_);
    if (!changed || primary_ == nullptr || followers_.empty()) co_return;

    if (marked_ && terms_.restores && !minds_placeholders() && decision_->ok()) {
      co_await CopyStaleMark(*this, *primary_, followers_);
      co_return;
    }
    if (terms_.policy == WritePolicy::kCacheAside || request().command == Command::kMetaDelete ||
        marked_) {
      co_await Invalidate(followers_);
      co_return;
    }
    if (reserves() && decision_->ok()) {
      Replicas changed_since;
      co_await FillReserved(*this, followers_, changed_since);
      co_return co_await Invalidate(changed_since);
    }
    // Whatever they have got since the replicas were asked is newer.
    if (located_ && !decision_->ok() && decision_->outcome.status != Status::kError && !is_copy())
      co_return;
    bool in_line = false;
    const auto lacks_cas = [](const auto& it) { return it.second->attempt.without_cas; };
    if (decision_->has_token() && !looks_.empty() && std::ranges::none_of(looks_, lacks_cas)) {
      co_await SwapOverLooks(in_line);
    } else if (decision_->ok() && !is_copy()) {
      co_await Copy(in_line);
    }
    if (!in_line) co_await Repair();
  }

  // Whether the primary failed or lost the value after it had stored it. The write is then decided
  // again, so that the others need not lose the key for want of anyone to compare with.
  bool HandOver() {
    if (!std::exchange(orphaned_, false)) return false;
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
  bool AnyHasReturned() const {
    return terms_.restores && IsUnconditional(request()) && !Serving(missed_).empty();
  }
  bool StartOver() {
    if (!HasOwnValue() || !AnyHasReturned() || repeats_++ >= 2) return false;
    followers_ = all_;
    primary_ = nullptr;
    passed_over_.clear();
    missed_.clear();
    looks_.clear();
    return true;
  }

  // Whether it succeeds on a primary that has lost the key.
  bool Creates() const {
    if (write().context.token != nullptr && write().context.token->after_miss) return false;
    return request().meta.Has('N') || Adds();
  }
  bool Adds() const { return request().command == Command::kMetaSet && request().mode == 'E'; }
  bool MayLackKey() const {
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
  void LookAtFollowers(WaitGroup& group) {
    const Replicas serving = Serving(followers_);
    const bool may_create = HasOwnValue() && (IsUnconditional(request()) || Creates());
    for (size_t i = 1; i < serving.size(); ++i) {
      if (may_create)
        Send(group, *serving[i], *guards_.emplace_back(Spawn(MakeGuard(request().key))));
      Send(group, *serving[i],
           *looks_.emplace_back(serving[i], Spawn(Look(field::kSize | field::kCas))).second);
    }
  }

  // The primary is left alone, since a look at a stale item takes the flag W from the clients.
  Coroutine LocateIfAnyHolds() {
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
  Coroutine Locate(bool copies = true) {
    Restored restored;
    co_await Restore(*this, followers_, restored, copies);
    located_ = true;
    held_ = restored.holder != nullptr;
    looks_.clear();
    // A lease is no value for a client to build on.
    const bool builds = request().command == Command::kMetaArithmetic || Extends(request());
    if (restored.holder == nullptr || (restored.is_placeholder && builds)) co_return;
    // Other writers still take those before it for the primary, so they get no copy.
    const Replicas before(followers_.begin(), std::ranges::find(followers_, restored.holder));
    for (Route* lacking : Serving(before)) {
      stands_in_ = true;
      passed_over_.push_back(lacking);
      followers_.erase(std::ranges::find(followers_, lacking));
    }
  }

  Coroutine SwapOverLooks(bool& in_line) {
    bool all_swapped = true;
    Operations swaps;
    WaitGroup group;
    for (Route* follower : followers_) {
      const auto* found = std::ranges::find(looks_, follower, &decltype(looks_)::value_type::first);
      const Operation* look = found == looks_.end() ? nullptr : found->second.get();
      const bool swappable = look != nullptr && look->has_token();
      all_swapped &= swappable || look == nullptr || look->outcome.status != Status::kMiss;
      swaps.push_back(swappable ? Spawn(StoreIfCas(OwnStore(), look->outcome.cas), &write().data)
                                : Spawn(DeleteRequest(request().key)));
      Send(group, *follower, *swaps.back());
    }
    const OperationPtr check = Spawn(Look(field::kCas));
    Send(group, *primary_, *check);
    co_await group;
    NoteRemovals(swaps);
    // One that failed is owed a delete.
    in_line =
        Orphans(*check) ||
        (IsOwn(*check) && all_swapped && std::ranges::all_of(swaps, [](const OperationPtr& it) {
           return it->ok() || it->failed() || !IsStore(it->request.command);
         }));
    if (!in_line && Adds()) co_await YieldToBypass(in_line);
  }

  // A proxy that has yet to see the primary return may have let another add win on a follower.
  // Readers may have seen this one's value, so its answer is an error and not a refusal.
  Coroutine YieldToBypass(bool& yielded) {
    co_await FindBypassed(*this, followers_, yielded);
    if (!yielded) co_return;
    const OperationPtr removal = Spawn(DeleteIfCas(request().key, decision_->outcome.cas));
    co_await Ask(*primary_, *removal);
    removed_copy_ = true;
    decision_->SetFailure(Failure::kUnavailable);
  }

  // Other proxies may read a replica that has not confirmed the delete, until it is replayed.
  Coroutine ProlongTombstones() {
    Operations marks;
    const Replicas serving = Serving(all_);
    // A replica that is a route may have hidden that one of its own servers did not.
    const auto any_out = [this](Route* it) { return it->AvailabilityOf(write()).any_out; };
    if (unconfirmed_ || std::ranges::any_of(serving, any_out))
      co_await SendToEach(serving, Look(0), nullptr, marks, nullptr, Marking::kLongTombstone);
  }

  bool reserves() const { return terms_.restores && write().context.token != nullptr; }

  void Mark(Operation& decision) const {
    if (Removes()) {
      decision.context.marking = Marking::kTombstone;
    } else if (terms_.restores && !passed_over_.empty() && HasOwnValue() &&
               (IsUnconditional(request()) || Adds())) {
      decision.context.marking = Marking::kBypass;
      decision.context.value_hash = Hash(write().data.ToString());
    }
  }

  // The answer to `ms I` does not say whether it stored a stale item, so it goes without I first.
  Coroutine AskPrimary(Route& replica) {
    const bool stores = request().command == Command::kMetaSet;
    int guards_met = 0;
    marked_ = request().command == Command::kMetaDelete && request().meta.HasAny("Ix");
    while (true) {
      decision_ = Spawn(request(), &write().data, write().context.token);
      if (stores && !marked_) decision_->request.meta = request().meta.Without("I");
      decision_->request.meta.Add('c');
      if (request().command == Command::kMetaGet) decision_->request.meta.Add('f');
      Mark(*decision_);
      if (MustMindGuard()) {
        co_await ChangeAsIfAbsent(reactor(), replica, *decision_,
                                  request().guard_is_optional ? IsGuardOrPlaceholder : IsGuard);
      } else {
        co_await Ask(replica, *decision_);
      }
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

  // An append would succeed on a guard. The other commands show that they have met one.
  bool MustMindGuard() const {
    if (!terms_.restores || IsUnconditional(request())) return false;
    if (request().command == Command::kMetaSet)
      return !request().meta.Has('C') && (located_ || request().mode != 'E');
    return located_ && request().command == Command::kMetaArithmetic;
  }

  // Whoever sent the swap takes it that the winner has done the job, which may be true of the
  // primary alone so far.
  bool LostToCopy() const { return is_copy() && decision_->outcome.status == Status::kExists; }

  // Then the others should not have it either. After an error of its own, its state is unknown.
  bool PrimaryLacksKey() const {
    const Status status = decision_->outcome.status;
    if (status == Status::kError) return !decision_->body.ToString().starts_with("CLIENT_ERROR");
    return status == Status::kMiss || (status == Status::kNotStored && request().mode != 'E');
  }

  // A replica that ranks above `primary` may return at any moment, and decide an incr on the old
  // value, whose copy would undo this write. So it loses the key before the write as well as after.
  Coroutine InvalidateAbsent(Replicas absent, Route& primary) {
    if (request().command == Command::kMetaGet) co_return;
    if (Adds()) {
      // An add that will be refused must not cost the holder its lock.
      const OperationPtr look = Spawn(Look(0));
      co_await Ask(primary, *look);
      if (look->ok()) co_return;
    }
    Operations deletes;
    co_await DeleteFrom(absent, deletes);
  }

  // Copies this write's own value. Nobody else's is ever stored unconditionally: its write may
  // have finished, and been overwritten, by the time that the copy lands. The result of an incr or
  // append is partly somebody else's, unless it made the item.
  Coroutine Copy(bool& in_line) {
    Request store = OwnStore();
    const Buffer* value = &write().data;
    OperationPtr fetched;
    if (request().command != Command::kMetaSet || Extends(request())) {
      if (!request().meta.Has('N')) co_return;
      fetched = Spawn(Look(field::kAll));
      co_await Ask(*primary_, *fetched);
      const std::string made =
          Extends(request()) ? write().data.ToString() : std::to_string(request().initial);
      if (!IsOwn(*fetched) || fetched->body.ToString() != made) co_return;
      store = StoreOf(*fetched, reactor().loop.engine().UnixSeconds());
      value = &fetched->body;
    }
    // A replica that refuses the copy drops its old value; one that fails is owed a delete.
    Operations copies;
    co_await SendToEach(followers_, store, value, copies);
    // Without cas values, an equal value is as good as its own.
    const OperationPtr check = Spawn(Look(decision_->has_token() ? field::kCas : field::kValue));
    co_await Ask(*primary_, *check);
    in_line = (decision_->has_token() ? IsOwn(*check)
                                      : IsSettled(*check) && HoldsSame(*check, write())) ||
              Orphans(*check);
  }

  absl::InlinedVector<std::pair<Route*, OperationPtr>, 3> looks_;  // at followers, before the copy
  Operations guards_;
  bool located_ = false;
  bool held_ = false;  // by some replica, when they were asked
  Replicas passed_over_;
  Replicas missed_;  // those of them that were not serving, or failed
  int repeats_ = 0;
};

}  // namespace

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
