#include "proxy/routes/replica/replicated_write.h"

#include <utility>

#include "proxy/routes/replica/stale_marks.h"
#include "proxy/routing/fill_tracker.h"

namespace carpool {
namespace {

class ReplicatedWrite : SubRequests {
 public:
  ReplicatedWrite(ReactorContext& reactor, const Operation& operation, Replicas replicas,
                  const WriteTerms& terms)
      : SubRequests(reactor, operation), followers_(std::move(replicas)), terms_(terms) {}

  // The primary's answer, or the last failure. Null if no replica serves the key.
  const Operation* decision() const { return decision_.get(); }

  Coroutine Decide() {
    Replicas absent;
    while (!followers_.empty()) {
      Route* replica = followers_.front();
      followers_.erase(followers_.begin());
      if (replica->Serves(write())) {
        if (!absent.empty()) co_await InvalidateAbsent(std::exchange(absent, {}), *replica);
        co_await AskPrimary(*replica);
        // A set that one server has no room for may fit on the next.
        const bool refused =
            decision_->outcome.status == Status::kError && IsUnconditional(request());
        if (!decision_->failed() && !refused) {
          primary_ = replica;
          co_return;
        }
        if (decision_->attempt.sent && !IsRepeatable(request())) {
          // It may have been applied and read, so no other replica keeps the value from before it.
          passed_over_.insert(passed_over_.end(), followers_.begin(), followers_.end());
          co_return;
        }
      } else {
        absent.push_back(replica);
      }
      passed_over_.push_back(replica);
    }
  }

  Coroutine Propagate() {
    if (request().command == Command::kMetaGet) {
      if (request().meta.Has('T')) co_await Touch();
      if (reserves() && primary_ != nullptr && IsPlaceholder(*decision_)) co_await Reserve();
      co_return;
    }
    // Other writers may take these for the primary, so they get no copy to disagree with it.
    const bool changed =
        primary_ == nullptr || decision_->ok() || PrimaryLacksKey() || LostToCopy();
    if (changed) co_await Invalidate(passed_over_);
    if (!changed || primary_ == nullptr || followers_.empty()) co_return;

    if (marked_ && terms_.mirrors_items && !minds_placeholders() && decision_->ok()) {
      co_await CopyStaleMark(*this, *primary_, followers_);
      co_return;
    }
    if (terms_.policy == WritePolicy::kCacheAside || request().command == Command::kMetaDelete ||
        marked_) {
      co_await Invalidate(followers_);
      co_return;
    }
    if (reserves() && decision_->ok()) co_return co_await FillReserved();
    bool in_line = false;
    if (decision_->ok() && !is_copy()) co_await Copy(in_line);
    if (!in_line) co_await Repair();
  }

  // Whether the primary failed after it had stored the value. The next replica then decides the
  // write again, so that the others need not lose the key for want of anyone to compare with.
  bool HandOver() {
    if (!std::exchange(orphaned_, false)) return false;
    passed_over_ = {std::exchange(primary_, nullptr)};
    return true;
  }

 private:
  Purpose purpose() const { return write().context.purpose; }
  bool is_copy() const { return purpose() == Purpose::kFill || purpose() == Purpose::kRepair; }
  bool minds_placeholders() const {
    return purpose() == Purpose::kFill || purpose() == Purpose::kLease;
  }
  bool reserves() const { return terms_.mirrors_items && write().context.token != nullptr; }

  // Notes what each follower holds at a miss, so that the fill is copied over that alone. The
  // primary's lease is not enough: a proxy that cannot reach the primary voids no lease there, and
  // its write would be undone on the replicas that it did reach.
  Coroutine Reserve() {
    FillToken* const token = write().context.token;
    Operations looks;
    co_await SendToEach(followers_,
                        MakePlaceholder(Look(field::kSize | field::kCas), request().vivify_ttl),
                        nullptr, looks, token);
    for (size_t i = 0; i < looks.size(); ++i) {
      if (looks[i]->has_token()) token->Add(followers_[i]->name_hash, looks[i]->outcome.cas);
    }
  }

  // A follower that has changed since the miss, or was not looked at then, forgets the key.
  Coroutine FillReserved() {
    FillToken* const token = write().context.token;
    Operations swaps(followers_.size());
    WaitGroup group;
    for (size_t i = 0; i < followers_.size(); ++i) {
      const std::optional<uint64_t> cas = token->Find(followers_[i]->name_hash);
      if (!cas) continue;
      swaps[i] = Spawn(StoreIfCas(OwnStore(), *cas), &write().data, token);
      group.Send(*followers_[i], *swaps[i]);
    }
    co_await group;
    Replicas changed;
    for (size_t i = 0; i < followers_.size(); ++i) {
      // One that failed is owed a delete already.
      if (!swaps[i] || (!swaps[i]->ok() && !swaps[i]->failed())) changed.push_back(followers_[i]);
    }
    co_await Invalidate(changed);
  }

  // The answer to `ms I` does not say whether it stored a stale item, so it goes without I first.
  Coroutine AskPrimary(Route& replica) {
    const bool stores = request().command == Command::kMetaSet;
    marked_ = request().command == Command::kMetaDelete && request().meta.HasAny("Ix");
    while (true) {
      decision_ = Spawn(request(), &write().data, write().context.token);
      if (stores && !marked_) decision_->request.meta = request().meta.Without("I");
      decision_->request.meta.Add('c');
      co_await Ask(replica, *decision_);
      if (marked_ || !request().meta.Has('I') || !stores ||
          decision_->outcome.status != Status::kExists)
        break;
      marked_ = true;
    }
  }

  bool Extends() const { return request().mode == 'A' || request().mode == 'P'; }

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
    if (request().mode == 'E' && request().command == Command::kMetaSet) {
      // An add that will be refused must not cost the holder its lock.
      const OperationPtr look = Spawn(Look(0));
      co_await Ask(primary, *look);
      if (look->ok()) co_return;
    }
    Operations deletes;
    co_await DeleteFrom(absent, deletes);
  }

  Coroutine Invalidate(const Replicas& replicas) {
    // A key that any replica had was there to delete.
    const bool may_find = primary_ != nullptr && request().command == Command::kMetaDelete &&
                          IsUnconditional(request()) && !decision_->ok();
    Operations looks;
    if (may_find && minds_placeholders()) {
      co_await SendToEach(replicas, Look(field::kSize), nullptr, looks);
    }
    Operations deletes;
    co_await DeleteFrom(replicas, deletes);
    for (size_t i = 0; may_find && i < deletes.size(); ++i) {
      if (deletes[i]->ok() && (looks.empty() || !IsPlaceholder(*looks[i])))
        decision_->outcome.status = Status::kOk;
    }
  }

  Coroutine Touch() {
    Request touch = MetaRequest(Command::kMetaGet, request().key, "Ts");
    touch.ttl = request().ttl;
    Replicas others = followers_;
    others.insert(others.end(), passed_over_.begin(), passed_over_.end());
    Operations touches;
    co_await SendToEach(others, touch, nullptr, touches);
    // A placeholder would outlive its lease, or be filled with a copy that has the old TTL.
    Replicas filling;
    for (size_t i = 0; i < others.size(); ++i) {
      if (IsPlaceholder(*touches[i])) filling.push_back(others[i]);
    }
    co_await Invalidate(filling);
  }

  // Copies this write's own value. Nobody else's is ever stored unconditionally: its write may
  // have finished, and been overwritten, by the time that the copy lands. The result of an incr or
  // append is partly somebody else's, unless it made the item.
  Coroutine Copy(bool& in_line) {
    Request store = OwnStore();
    const Buffer* value = &write().data;
    OperationPtr fetched;
    if (request().command != Command::kMetaSet || Extends()) {
      if (!request().meta.Has('N')) co_return;
      fetched = Spawn(Look(field::kAll));
      co_await Ask(*primary_, *fetched);
      const std::string made =
          Extends() ? write().data.ToString() : std::to_string(request().initial);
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

  bool Orphans(const Operation& look) {
    orphaned_ = look.failed() && IsUnconditional(request()) && decision_->ok();
    return orphaned_;
  }

  bool IsOwn(const Operation& look) const {
    return look.has_token() && look.outcome.cas == decision_->outcome.cas;
  }

  // A swap can lose to a repair that read the primary before this write. If it loses again, the
  // winner read the primary after this write, and has done the job.
  Coroutine Repair() {
    for (int round = 0; round < 2 && !followers_.empty() && !orphaned_; ++round) {
      co_await RepairRound(/*may_hand_over=*/round == 0);
    }
  }

  // Leaves in `followers_` those whose swap lost. A replica without the key stays without it,
  // unless this is a fill, which may leave a placeholder there to swap with.
  Coroutine RepairRound(bool may_hand_over) {
    Operations looks;
    // A refused write has no value of its own to spread, and the primary's may be one that another
    // proxy has replaced on the others. So it only removes what differs.
    const bool spreads = decision_->ok();
    const bool fills = spreads && purpose() == Purpose::kFill;
    Request look = Look(spreads ? field::kCas : field::kCas | field::kValue);
    if (fills) look = MakePlaceholder(look, kPlaceholderSeconds);
    co_await SendToEach(followers_, look, nullptr, looks);
    const OperationPtr latest = Spawn(Look(field::kAll));
    co_await Ask(*primary_, *latest);
    if (may_hand_over && Orphans(*latest)) co_return;

    Operations swaps(followers_.size());
    WaitGroup group;
    for (size_t i = 0; i < followers_.size(); ++i) {
      if (!spreads && AreAlike(*looks[i], *latest)) continue;
      if (looks[i]->outcome.status == Status::kMiss) {
        // It removes nothing from a server. A pool whose first replica missed clears the others.
        swaps[i] = Spawn(DeleteIfCas(request().key, 0));
      } else if (looks[i]->has_token() && latest->outcome.status != Status::kError) {
        swaps[i] = spreads ? SpawnCopy(reactor(), *looks[i], *latest)
                           : Spawn(DeleteIfCas(request().key, looks[i]->outcome.cas));
        if (!is_copy()) swaps[i]->context.purpose = Purpose::kRepair;
      } else {
        swaps[i] = Spawn(DeleteRequest(request().key));
      }
      group.Send(*followers_[i], *swaps[i]);
    }
    co_await group;
    const Replicas strayed = KeepLosers(looks, swaps);
    co_await Invalidate(strayed);
  }

  // A pool may give the look to one server and the swap to another. Then nobody has won, and that
  // follower is returned.
  Replicas KeepLosers(const Operations& looks, const Operations& swaps) {
    Replicas lost;
    Replicas strayed;
    for (size_t i = 0; i < followers_.size(); ++i) {
      if (!swaps[i] || swaps[i]->outcome.status != Status::kExists) continue;
      const bool raced = swaps[i]->attempt.cas_domain == looks[i]->attempt.cas_domain;
      (raced ? lost : strayed).push_back(followers_[i]);
    }
    followers_ = std::move(lost);
    return strayed;
  }

  Replicas passed_over_;
  Route* primary_ = nullptr;
  Replicas followers_;
  WriteTerms terms_;
  OperationPtr decision_;
  bool marked_ = false;  // the decision left an item that is stale or emptied
  bool orphaned_ = false;
};

}  // namespace

Coroutine WriteToReplicas(ReactorContext& reactor, Operation& operation, Replicas replicas,
                          WriteTerms terms) {
  ReplicatedWrite write(reactor, operation, std::move(replicas), terms);
  do {
    co_await write.Decide();
    co_await write.Propagate();
  } while (write.HandOver());
  if (write.decision() == nullptr) {
    operation.Fail(Failure::kUnavailable);
  } else {
    operation.FinishAs(*write.decision());
  }
}

}  // namespace carpool
