#include "proxy/routes/replicated_write.h"

#include <algorithm>
#include <utility>

#include "proxy/routes/placeholders.h"
#include "proxy/routes/server_route.h"

namespace carpool {
namespace {

using Operations = absl::InlinedVector<OperationPtr, 4>;

class ReplicatedWrite {
 public:
  ReplicatedWrite(Workshop& workshop, const Operation& operation, Homes homes)
      : workshop_(workshop),
        operation_(operation),
        request_(AsMeta(operation.request)),
        followers_(std::move(homes)) {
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
      co_return;
    }
    // Other writers may take these for the decider, so they get no copy to disagree with it.
    const bool changed = decider_ == nullptr || verdict_->ok() || DeciderLacksKey() || LostToCopy();
    if (changed) co_await Forget(passed_over_);
    if (!changed || decider_ == nullptr || followers_.empty()) co_return;

    if (policy == WritePolicy::kCacheAside || request_.command == Command::kMetaDelete ||
        request_.meta.Has('I')) {
      co_await Forget(followers_);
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
    if (data != nullptr) spawned->data.Append(*data);
    return spawned;
  }

  Request Meta(Command command, std::string_view flags) const {
    Request request = MetaRequest(command, request_.key, flags);
    // An item remembers how its key was spelt when it was stored.
    if (request_.meta.Has('b')) request.meta.Add('b');
    return request;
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

  // Copies this write's own value. Nobody else's is ever stored unconditionally: its write may
  // have finished, and been overwritten, by the time that the copy lands. The result of an incr or
  // append is partly somebody else's, unless it made the item.
  Job Copy(bool& in_line) {
    Request store = Meta(Command::kMetaSet, "FT");
    const Buffer* value = &operation_.data;
    OperationPtr fetched;
    if (request_.command == Command::kMetaSet && !Extends()) {
      store.flags = request_.flags;
      store.ttl = request_.ttl;
      store.value_bytes = request_.value_bytes;
    } else {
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
    Request look = Meta(Command::kMetaGet, fills ? "Ncu" : "cu");
    look.vivify_ttl = kPlaceholderSeconds;
    co_await SendToEach(followers_, look, nullptr, looks);
    const OperationPtr latest = Spawn(Meta(Command::kMetaGet, "vftcu"));
    co_await Ask(*decider_, *latest);
    if (may_hand_over && Orphans(*latest)) co_return;
    // A placeholder or an item marked stale is not a value to copy.
    const bool copies = latest->ok() && !latest->outcome.meta.HasAny("WXZ");

    Operations swaps(followers_.size());
    Join join;
    for (size_t i = 0; i < followers_.size(); ++i) {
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
  OperationPtr verdict_;
  bool orphaned_ = false;
};

}  // namespace

Job WriteToReplicas(Workshop& workshop, Operation& operation, Homes homes, WritePolicy policy) {
  ReplicatedWrite write(workshop, operation, std::move(homes));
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
