// A replicated write takes what its primary has decided to the followers.
#include "proxy/routes/replica/reserved_fill.h"
#include "proxy/routes/replica/salvage.h"
#include "proxy/routes/replica/stale_marks.h"
#include "proxy/routes/replica/write_phases.h"

namespace carpool {

Coroutine ReplicatedWrite::Propagate() {
  if (touches()) {
    if (request().meta.Has('T')) co_await Touch(passed_over_);
    if (reserves() && primary_ != nullptr && IsPlaceholder(*decision_))
      co_await ReserveFill(*this, followers_);
    co_return;
  }
  // Other writers may take these for the primary, so they get no copy to disagree with it.
  const bool changed = primary_ == nullptr || decision_->ok() || PrimaryLacksKey() || LostToCopy();
  // The replicas have just been asked for the key. Whatever they have got since is newer.
  const bool overtaken = primary_ != nullptr && located_ && !decision_->ok() &&
                         decision_->outcome.status != Status::kError && !is_copy();
  if (changed) co_await Invalidate(overtaken ? missed_ : passed_over_);
  if (!Removes()) EndBypass();
  if (!changed || primary_ == nullptr || followers_.empty()) co_return;

  if (marked_ && terms_.restores && !is_about_lease() && decision_->ok()) {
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
  if (!overtaken) co_await CopyOrRepair();
}

Coroutine ReplicatedWrite::CopyOrRepair() {
  bool in_line = false;
  const auto lacks_cas = [](const auto& it) { return it.second->attempt.without_cas; };
  if (decision_->has_token() && !looks_.empty() && std::ranges::none_of(looks_, lacks_cas)) {
    co_await SwapOverLooks(in_line);
  } else if (decision_->ok() && !is_copy()) {
    co_await Copy(in_line);
  }
  if (!in_line) co_await Repair();
}

// Whoever sent the swap takes it that the winner has done the job, which may be true of the
// primary alone so far.
bool ReplicatedWrite::LostToCopy() const {
  return is_copy() && decision_->outcome.status == Status::kExists;
}

// Then the others should not have it either. After an error of its own, its state is unknown.
bool ReplicatedWrite::PrimaryLacksKey() const {
  const Status status = decision_->outcome.status;
  if (status == Status::kError) return !decision_->body.ToString().starts_with("CLIENT_ERROR");
  return status == Status::kMiss || (status == Status::kNotStored && request().mode != 'E');
}

Coroutine ReplicatedWrite::SwapOverLooks(bool& in_line) {
  bool all_swapped = true;
  Operations swaps;
  WaitGroup group;
  for (Route* follower : followers_) {
    const auto* found = std::ranges::find(looks_, follower, &decltype(looks_)::value_type::first);
    const Operation* look = found == looks_.end() ? nullptr : found->second.get();
    const bool swappable = look != nullptr && look->has_token();
    // What it has got since a miss may be newer than this write, so that is left to the repair.
    const bool missed = look != nullptr && look->outcome.status == Status::kMiss;
    all_swapped &= !missed;
    if (swappable) {
      swaps.push_back(Spawn(StoreIfCas(OwnStore(), look->outcome.cas), &write().data));
    } else {
      swaps.push_back(Spawn(missed ? DeleteIfCas(request().key, 0) : DeleteRequest(request().key)));
    }
    Send(group, *follower, *swaps.back());
  }
  const OperationPtr check = Spawn(Look(field::kCas));
  if (CanBeStoredAgain()) {
    check->request.cas = DecidedAt();
    check->context.marking = Marking::kStored;
  }
  // A primary that is a route may drop the key meanwhile, and be given a follower's old value.
  if (primary_->AvailabilityOf(write()).homes > 1) co_await group;
  Send(group, *primary_, *check);
  co_await group;
  NoteRemovals(swaps);
  // One that failed is owed a delete.
  in_line = Orphans(*check) ||
            (IsOwn(*check) && all_swapped && std::ranges::all_of(swaps, [](const OperationPtr& it) {
               return it->ok() || it->failed() || !IsStore(it->request.command);
             }));
  if (in_line || !Adds()) co_return;
  Replicas unswapped;
  for (size_t i = 0; i < swaps.size(); ++i) {
    if (!swaps[i]->ok()) unswapped.push_back(followers_[i]);
  }
  co_await YieldToBypass(unswapped, in_line);
}

// A proxy that has yet to see the primary return may have let another add win on a follower.
// Readers may have seen this one's value, so its answer is an error and not a refusal.
Coroutine ReplicatedWrite::YieldToBypass(const Replicas& followers, bool& yielded) {
  co_await FindBypassed(*this, *decision_, followers, yielded);
  if (!yielded) co_return;
  const OperationPtr removal = Spawn(DeleteIfCas(request().key, decision_->outcome.cas));
  co_await Ask(*primary_, *removal);
  removed_copy_ = true;
  decision_->SetFailure(Failure::kUnavailable);
}

// Copies this write's own value. Nobody else's is ever stored unconditionally: its write may
// have finished, and been overwritten, by the time that the copy lands. The result of an incr or
// append is partly somebody else's, unless it made the item.
Coroutine ReplicatedWrite::Copy(bool& in_line) {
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
  in_line =
      (decision_->has_token() ? IsOwn(*check) : IsSettled(*check) && HoldsSame(*check, write())) ||
      Orphans(*check);
}

Coroutine ReplicatedWrite::Invalidate(const Replicas& replicas) {
  // A key that any replica had was there to delete.
  const bool may_find = primary_ != nullptr && request().command == Command::kMetaDelete &&
                        IsUnconditional(request()) && !decision_->ok();
  Operations looks;
  WaitGroup group;
  if (may_find && (is_about_lease() || terms_.restores)) {
    for (Route* replica : replicas)
      Send(group, *replica, *looks.emplace_back(Spawn(Look(field::kSize))));
  }
  // Only a server is sure to answer in order, and a replica that is a route hides its own guards.
  if (is_about_lease()) co_await group;
  Operations deletes;
  co_await DeleteFrom(replicas, deletes, marking());
  co_await group;
  NoteRemovals(deletes);
  unconfirmed_ |= std::ranges::any_of(deletes, &Operation::failed);
  // One that failed may have had its delete replayed by now, and a copy from one that was slower.
  Replicas returned;
  for (size_t i = 0; Removes() && replicas.size() > 1 && i < replicas.size(); ++i) {
    if (deletes[i]->failed() && replicas[i]->Serves(write())) returned.push_back(replicas[i]);
  }
  Operations repeats;
  co_await DeleteFrom(returned, repeats, marking());
  for (size_t i = 0; may_find && i < deletes.size(); ++i) {
    if (deletes[i]->ok() && (looks.empty() || !StandsForNothing(*looks[i])))
      decision_->outcome.status = Status::kOk;
  }
}

// One that failed is owed, and its replay is followed by a copy.
void ReplicatedWrite::NoteRemovals(const Operations& sent) {
  removed_copy_ |= std::ranges::any_of(sent, [](const OperationPtr& it) {
    // A swap with no cas value removes nothing.
    return it && !IsStore(it->request.command) && !it->failed() &&
           (it->ok() || IsUnconditional(it->request));
  });
}

Request ReplicatedWrite::TouchRequest() const {
  Request touch = MetaRequest(Command::kMetaGet, request().key, "Tsfc");
  touch.ttl = request().ttl;
  return touch;
}

Coroutine ReplicatedWrite::Touch(const Replicas& passed_over) {
  Replicas touched = followers_;
  Replicas others = followers_;
  others.insert(others.end(), passed_over.begin(), passed_over.end());
  Operations touches;
  co_await SendToEach(others, TouchRequest(), nullptr, touches, nullptr, marking());
  // A placeholder would outlive its lease, or be filled with a copy that has the old TTL.
  Replicas filling;
  Replicas guarded;  // others may take these for the primary, so they get no copy
  followers_.clear();
  for (size_t i = 0; i < others.size(); ++i) {
    if (IsGuard(*touches[i]) && primary_ != nullptr) {
      (i < touched.size() && !stands_in_ ? followers_ : guarded).push_back(others[i]);
    } else if (IsPlaceholder(*touches[i]) || IsGuard(*touches[i])) {
      filling.push_back(others[i]);
    }
  }
  co_await Invalidate(filling);
  co_await TouchAgain(guarded);
  co_await Repair();
  followers_ = std::move(touched);
}

// For a touch that has no value to give these. A copy with the old TTL has come, or must not.
Coroutine ReplicatedWrite::TouchAgain(const Replicas& followers) {
  Operations touches;
  co_await SendToEach(followers, TouchRequest(), nullptr, touches, nullptr, marking());
  for (size_t i = 0; i < followers.size(); ++i) {
    if (!IsGuard(*touches[i])) continue;
    const OperationPtr removal = Spawn(DeleteIfCas(request().key, touches[i]->outcome.cas));
    co_await Ask(*followers[i], *removal);
    if (removal->outcome.status != Status::kExists) continue;
    const OperationPtr touch = Spawn(TouchRequest());
    co_await Ask(*followers[i], *touch);
  }
}

}  // namespace carpool
