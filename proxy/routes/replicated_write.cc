#include "proxy/routes/replicated_write.h"

#include <algorithm>
#include <utility>

#include "proxy/routes/placeholders.h"
#include "proxy/routes/server_route.h"

namespace carpool {
namespace {

using Operations = absl::InlinedVector<OperationPtr, 4>;

// A placeholder or an item marked stale is not a value to copy.
bool IsSettled(const Operation& look) { return look.ok() && !look.outcome.meta.HasAny("WXZ"); }

bool AreAlike(const Operation& one, const Operation& other) {
  return IsSettled(one) && IsSettled(other) && one.outcome.flags == other.outcome.flags &&
         one.body.ToString() == other.body.ToString();
}

class ReplicatedWrite {
 public:
  ReplicatedWrite(Workshop& workshop, const Operation& operation, Homes homes,
                  Reservations* reservations)
      : workshop_(workshop),
        operation_(operation),
        request_(AsMeta(operation.request)),
        followers_(std::move(homes)),
        reservations_(reservations) {
    request_.meta.Add('c');
  }

  // The decider's answer, or the last failure. Null if no replica serves the key.
  const Operation* verdict() const { return verdict_.get(); }

  Job Decide() {
    while (!followers_.empty()) {
      Route* replica = followers_.front();
      followers_.erase(followers_.begin());
      if (replica->Serves(operation_)) {
        verdict_ = Spawn(request_, &operation_.data);
        verdict_->origin.leased = operation_.origin.leased;
        co_await Ask(*replica, *verdict_);
        // A set that one server has no room for may fit on the next.
        const bool refused =
            verdict_->outcome.status == Status::kError && IsUnconditional(request_);
        if (!verdict_->failed() && !refused) {
          decider_ = replica;
          co_return;
        }
        if (verdict_->attempt.sent && !IsRepeatable(request_)) {
          // It may have been applied and read, so no other replica keeps the value from before it.
          passed_over_.insert(passed_over_.end(), followers_.begin(), followers_.end());
          co_return;
        }
      }
      passed_over_.push_back(replica);
    }
  }

  Job BringInLine(WritePolicy policy) {
    if (request_.command == Command::kMetaGet) {
      if (request_.meta.Has('T')) co_await Touch();
      if (reservations_ != nullptr && decider_ != nullptr) co_await Reserve();
      co_return;
    }
    const Reservations::Places places = reservations_ == nullptr
                                            ? Reservations::Places()
                                            : reservations_->Take(operation_, request_.cas);
    // Other writers may take these for the decider, so they get no copy to disagree with it.
    const bool changed = decider_ == nullptr || verdict_->ok() || DeciderLacksKey() || LostToCopy();
    if (changed) co_await Forget(passed_over_);
    if (!changed || decider_ == nullptr || followers_.empty()) co_return;

    if (policy == WritePolicy::kCacheAside || request_.command == Command::kMetaDelete ||
        request_.meta.Has('I')) {
      co_await Forget(followers_);
      co_return;
    }
    if (reservations_ != nullptr && verdict_->ok()) {
      co_await CopyFill(places);
      co_return;
    }
    bool in_line = false;
    if (verdict_->ok() && !operation_.origin.secondhand) co_await Copy(in_line);
    if (!in_line) co_await Repair();
  }

  // Whether the decider failed after it had stored the value. The next replica then decides the
  // write again, so that the others need not lose the key for want of anyone to compare with.
  bool HandOver() {
    if (!std::exchange(orphaned_, false)) return false;
    passed_over_ = {std::exchange(decider_, nullptr)};
    return true;
  }

 private:
  bool Extends() const { return request_.mode == 'A' || request_.mode == 'P'; }

  // Whoever sent the swap takes it that the winner has done the job, which may be true of the
  // decider alone so far.
  bool LostToCopy() const {
    return operation_.origin.secondhand && verdict_->outcome.status == Status::kExists;
  }

  // Then the others should not have it either. After an error its state is unknown.
  bool DeciderLacksKey() const {
    const Status status = verdict_->outcome.status;
    return status == Status::kMiss || status == Status::kError ||
           (status == Status::kNotStored && request_.mode != 'E');
  }

  OperationPtr Spawn(const Request& request, const Buffer* data = nullptr) {
    OperationPtr spawned = workshop_.operations.Spawn(operation_, request);
    spawned->origin.refills = false;
    spawned->origin.replica = 0;
    spawned->origin.leased = false;
    if (data != nullptr) spawned->data.Append(*data);
    return spawned;
  }

  Request Meta(Command command, std::string_view flags) const {
    Request request = MetaRequest(command, request_.key, flags);
    // An item remembers how its key was spelt when it was stored.
    if (request_.meta.Has('b')) request.meta.Add('b');
    return request;
  }

  Request OwnStore() const {
    Request store = Meta(Command::kMetaSet, "FT");
    store.flags = request_.flags;
    store.ttl = request_.ttl;
    store.value_bytes = request_.value_bytes;
    return store;
  }

  // The request that stores what `fetched` found, for the time that it has left.
  Request StoreOf(const Operation& fetched) const {
    Request store = Meta(Command::kMetaSet, "FT");
    store.flags = fetched.outcome.flags;
    store.value_bytes = fetched.body.size();
    store.ttl = TtlForCopy(fetched.outcome.ttl, workshop_.loop.engine().UnixSeconds());
    return store;
  }

  Job SendToEach(const Homes& homes, Request request, const Buffer* data, Operations& sent) {
    Join join;
    for (Route* home : homes) {
      sent.push_back(Spawn(request, data));
      join.Send(*home, *sent.back());
    }
    co_await join;
  }

  Job Forget(const Homes& homes) {
    // A key that any replica had was there to delete.
    const bool may_find = decider_ != nullptr && request_.command == Command::kMetaDelete &&
                          IsUnconditional(request_) && !verdict_->ok();
    Operations looks;
    if (may_find && operation_.origin.minds_placeholders) {
      co_await SendToEach(homes, Meta(Command::kMetaGet, "su"), nullptr, looks);
    }
    Operations deletes;
    co_await SendToEach(homes, DeleteRequest(request_.key, request_.source), nullptr, deletes);
    for (size_t i = 0; may_find && i < deletes.size(); ++i) {
      if (deletes[i]->ok() && (looks.empty() || !IsPlaceholder(*looks[i])))
        verdict_->outcome.status = Status::kOk;
    }
  }

  Job Touch() {
    Request touch = Meta(Command::kMetaGet, "Ts");
    touch.ttl = request_.ttl;
    Homes others = followers_;
    others.insert(others.end(), passed_over_.begin(), passed_over_.end());
    Operations touches;
    co_await SendToEach(others, touch, nullptr, touches);
    // A placeholder would outlive its lease, or be filled with a copy that has the old TTL.
    Homes filling;
    for (size_t i = 0; i < others.size(); ++i) {
      if (IsPlaceholder(*touches[i])) filling.push_back(others[i]);
    }
    co_await Forget(filling);
  }

  Job Reserve() {
    if (!IsPlaceholder(*verdict_)) co_return;
    Request bid = Meta(Command::kMetaGet, "Nscu");
    bid.vivify_ttl = request_.vivify_ttl;
    Operations looks;
    Join join;
    for (Route* follower : followers_) {
      looks.push_back(Spawn(bid));
      looks.back()->origin.leased = true;
      join.Send(*follower, *looks.back());
    }
    co_await join;
    Reservations::Places places;
    for (size_t i = 0; i < looks.size(); ++i) {
      if (looks[i]->ok()) places.push_back({followers_[i], looks[i]->outcome.cas});
    }
    reservations_->Note(operation_, verdict_->outcome.cas, std::move(places));
  }

  // A replica that has changed since the miss, or that was not looked at then, forgets the key.
  Job CopyFill(const Reservations::Places& places) {
    Operations swaps;
    Join join;
    for (Route* follower : followers_) {
      const auto* place = std::ranges::find(places, follower, &Reservations::Place::replica);
      if (place == places.end()) {
        swaps.push_back(Spawn(DeleteRequest(request_.key)));
      } else {
        Request swap = OwnStore();
        swap.meta.Add('C');
        swap.cas = place->cas;
        swaps.push_back(Spawn(swap, &operation_.data));
        swaps.back()->origin.leased = true;
      }
      join.Send(*follower, *swaps.back());
    }
    co_await join;
    Homes changed;
    for (size_t i = 0; i < followers_.size(); ++i) {
      const bool refused = !swaps[i]->ok() && !swaps[i]->failed();
      if (refused && swaps[i]->outcome.status != Status::kMiss) changed.push_back(followers_[i]);
    }
    co_await Forget(changed);
  }

  // Copies this write's own value. Nobody else's is ever stored unconditionally: its write may
  // have finished, and been overwritten, by the time that the copy lands. The result of an incr or
  // append is partly somebody else's, unless it made the item.
  Job Copy(bool& in_line) {
    Request store = OwnStore();
    const Buffer* value = &operation_.data;
    OperationPtr fetched;
    if (request_.command != Command::kMetaSet || Extends()) {
      if (!request_.meta.Has('N')) co_return;
      fetched = Spawn(Meta(Command::kMetaGet, "vftcu"));
      co_await Ask(*decider_, *fetched);
      const std::string made =
          Extends() ? operation_.data.ToString() : std::to_string(request_.initial);
      if (!IsOwn(*fetched) || fetched->body.ToString() != made) co_return;
      store = StoreOf(*fetched);
      value = &fetched->body;
    }
    // A replica that refuses the copy drops its old value; one that fails is owed a delete.
    Operations copies;
    co_await SendToEach(followers_, store, value, copies);
    const OperationPtr check = Spawn(Meta(Command::kMetaGet, "cu"));
    co_await Ask(*decider_, *check);
    in_line = IsOwn(*check) || Orphans(*check);
  }

  bool Orphans(const Operation& look) {
    orphaned_ = look.failed() && IsUnconditional(request_) && verdict_->ok();
    return orphaned_;
  }

  bool IsOwn(const Operation& look) const {
    return look.ok() && look.outcome.cas == verdict_->outcome.cas;
  }

  // A swap can lose to a repair that read the decider before this write. If it loses again, the
  // winner read the decider after this write, and has done the job.
  Job Repair() {
    for (int round = 0; round < 2 && !followers_.empty() && !orphaned_; ++round) {
      co_await RepairRound(/*may_hand_over=*/round == 0);
    }
  }

  // Leaves in `followers_` those whose swap lost. A replica without the key stays without it,
  // unless this is a fill, which may leave a placeholder there to swap with.
  Job RepairRound(bool may_hand_over) {
    Operations looks;
    const bool fills =
        operation_.origin.secondhand && operation_.origin.minds_placeholders && verdict_->ok();
    // A refused write has no value of its own to spread, and the decider's may be one that another
    // proxy has replaced on the others. So it only removes what differs.
    const bool spreads = verdict_->ok();
    Request look = Meta(Command::kMetaGet, spreads ? "cu" : "vfcu");
    if (fills) look = Meta(Command::kMetaGet, "Ncu");
    look.vivify_ttl = kPlaceholderSeconds;
    co_await SendToEach(followers_, look, nullptr, looks);
    const OperationPtr latest = Spawn(Meta(Command::kMetaGet, "vftcu"));
    co_await Ask(*decider_, *latest);
    if (may_hand_over && Orphans(*latest)) co_return;
    const bool copies = spreads && IsSettled(*latest);

    Operations swaps(followers_.size());
    Join join;
    for (size_t i = 0; i < followers_.size(); ++i) {
      if (!spreads && AreAlike(*looks[i], *latest)) continue;
      if (looks[i]->outcome.status == Status::kMiss) {
        // It removes nothing from a server. A pool whose first replica missed clears the others.
        swaps[i] = Spawn(Removal(request_.key, 0));
      } else if (looks[i]->ok() && latest->outcome.status != Status::kError) {
        Request swap = copies ? StoreOf(*latest) : Meta(Command::kMetaDelete, "");
        swap.meta.Add('C');
        swap.cas = looks[i]->outcome.cas;
        swaps[i] = Spawn(swap, copies ? &latest->body : nullptr);
        swaps[i]->origin.secondhand = true;
      } else {
        swaps[i] = Spawn(DeleteRequest(request_.key));
      }
      join.Send(*followers_[i], *swaps[i]);
    }
    co_await join;

    Homes lost;
    for (size_t i = 0; i < followers_.size(); ++i) {
      if (swaps[i] && swaps[i]->outcome.status == Status::kExists) lost.push_back(followers_[i]);
    }
    followers_ = std::move(lost);
  }

  Workshop& workshop_;
  const Operation& operation_;
  Request request_;
  Homes passed_over_;
  Route* decider_ = nullptr;
  Homes followers_;
  Reservations* reservations_;
  OperationPtr verdict_;
  bool orphaned_ = false;
};

}  // namespace

Job WriteToReplicas(Workshop& workshop, Operation& operation, Homes homes, WritePolicy policy,
                    Reservations* reservations) {
  ReplicatedWrite write(workshop, operation, std::move(homes), reservations);
  do {
    co_await write.Decide();
    co_await write.BringInLine(policy);
  } while (write.HandOver());
  if (write.verdict() == nullptr) {
    operation.Fail(Failure::kUnavailable);
  } else {
    operation.FinishAs(*write.verdict());
  }
}

}  // namespace carpool
