#include "proxy/routes/replicated_write.h"

#include <algorithm>
#include <utility>

#include "proxy/routes/placeholders.h"
#include "proxy/routes/server_route.h"
#include "proxy/routes/stale_marks.h"

namespace carpool {
namespace {

class ReplicatedWrite : Errands {
 public:
  ReplicatedWrite(Workshop& workshop, const Operation& operation, Homes homes,
                  const WriteTerms& terms)
      : Errands(workshop, operation), followers_(std::move(homes)), terms_(terms) {}

  // The decider's answer, or the last failure. Null if no replica serves the key.
  const Operation* verdict() const { return verdict_.get(); }

  Job Decide() {
    Homes absent;
    while (!followers_.empty()) {
      Route* replica = followers_.front();
      followers_.erase(followers_.begin());
      if (replica->Serves(write())) {
        if (!absent.empty()) co_await Disqualify(std::exchange(absent, {}), *replica);
        co_await AskForVerdict(*replica);
        // A set that one server has no room for may fit on the next.
        const bool refused =
            verdict_->outcome.status == Status::kError && IsUnconditional(request());
        if (!verdict_->failed() && !refused) {
          decider_ = replica;
          co_return;
        }
        if (verdict_->attempt.sent && !IsRepeatable(request())) {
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

  Job BringInLine() {
    if (request().command == Command::kMetaGet) {
      if (request().meta.Has('T')) co_await Touch();
      if (terms_.reservations != nullptr && decider_ != nullptr && IsPlaceholder(*verdict_)) {
        co_await terms_.reservations->Reserve(*this, verdict_->outcome.cas, followers_);
      }
      co_return;
    }
    // Other writers may take these for the decider, so they get no copy to disagree with it.
    const bool changed = decider_ == nullptr || verdict_->ok() || DeciderLacksKey() || LostToCopy();
    if (changed) co_await Forget(passed_over_);
    if (!changed || decider_ == nullptr || followers_.empty()) co_return;

    if (marked_ && terms_.copies_marks && verdict_->ok()) {
      co_await CopyStaleMark(*this, *decider_, followers_);
      co_return;
    }
    if (terms_.policy == WritePolicy::kCacheAside || request().command == Command::kMetaDelete ||
        marked_) {
      co_await Forget(followers_);
      co_return;
    }
    if (terms_.reservations != nullptr && verdict_->ok()) {
      co_await terms_.reservations->Copy(*this, followers_);
      co_return;
    }
    bool in_line = false;
    if (verdict_->ok() && !write().origin.secondhand) co_await Copy(in_line);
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
  // The answer to `ms I` does not say whether it stored a stale item, so it goes without I first.
  Job AskForVerdict(Route& replica) {
    const bool stores = request().command == Command::kMetaSet;
    marked_ = request().command == Command::kMetaDelete && request().meta.HasAny("Ix");
    while (true) {
      verdict_ = Spawn(request(), &write().data);
      if (stores && !marked_) verdict_->request.meta = request().meta.Without("I");
      verdict_->request.meta.Add('c');
      verdict_->origin.leased = write().origin.leased;
      co_await Ask(replica, *verdict_);
      if (marked_ || !request().meta.Has('I') || !stores ||
          verdict_->outcome.status != Status::kExists)
        break;
      marked_ = true;
    }
  }

  bool Extends() const { return request().mode == 'A' || request().mode == 'P'; }

  // Whoever sent the swap takes it that the winner has done the job, which may be true of the
  // decider alone so far.
  bool LostToCopy() const {
    return write().origin.secondhand && verdict_->outcome.status == Status::kExists;
  }

  // Then the others should not have it either. After an error of its own, its state is unknown.
  bool DeciderLacksKey() const {
    const Status status = verdict_->outcome.status;
    if (status == Status::kError) return !verdict_->body.ToString().starts_with("CLIENT_ERROR");
    return status == Status::kMiss || (status == Status::kNotStored && request().mode != 'E');
  }

  // A replica that ranks above `decider` may return at any moment, and decide an incr on the old
  // value, whose copy would undo this write. So it loses the key before the write as well as after.
  Job Disqualify(Homes absent, Route& decider) {
    if (request().command == Command::kMetaGet) co_return;
    if (request().mode == 'E' && request().command == Command::kMetaSet) {
      // An add that will be refused must not cost the holder its lock.
      const OperationPtr look = Spawn(Meta(Command::kMetaGet, "u"));
      co_await Ask(decider, *look);
      if (look->ok()) co_return;
    }
    Operations deletes;
    co_await DeleteFrom(absent, deletes);
  }

  Job Forget(const Homes& homes) {
    // A key that any replica had was there to delete.
    const bool may_find = decider_ != nullptr && request().command == Command::kMetaDelete &&
                          IsUnconditional(request()) && !verdict_->ok();
    Operations looks;
    if (may_find && write().origin.minds_placeholders) {
      co_await SendToEach(homes, Meta(Command::kMetaGet, "su"), nullptr, looks);
    }
    Operations deletes;
    co_await DeleteFrom(homes, deletes);
    for (size_t i = 0; may_find && i < deletes.size(); ++i) {
      if (deletes[i]->ok() && (looks.empty() || !IsPlaceholder(*looks[i])))
        verdict_->outcome.status = Status::kOk;
    }
  }

  Job Touch() {
    Request touch = Meta(Command::kMetaGet, "Ts");
    touch.ttl = request().ttl;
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
    Request store = OwnStore();
    const Buffer* value = &write().data;
    OperationPtr fetched;
    if (request().command != Command::kMetaSet || Extends()) {
      if (!request().meta.Has('N')) co_return;
      fetched = Spawn(Meta(Command::kMetaGet, "vftcu"));
      co_await Ask(*decider_, *fetched);
      const std::string made =
          Extends() ? write().data.ToString() : std::to_string(request().initial);
      if (!IsOwn(*fetched) || fetched->body.ToString() != made) co_return;
      store = StoreOf(*fetched);
      value = &fetched->body;
    }
    // A replica that refuses the copy drops its old value; one that fails is owed a delete.
    Operations copies;
    co_await SendToEach(followers_, store, value, copies);
    // Without cas values, an equal value is as good as its own.
    const OperationPtr check = Spawn(Meta(Command::kMetaGet, verdict_->has_token() ? "cu" : "vfu"));
    co_await Ask(*decider_, *check);
    in_line =
        (verdict_->has_token() ? IsOwn(*check) : IsSettled(*check) && HoldsSame(*check, write())) ||
        Orphans(*check);
  }

  bool Orphans(const Operation& look) {
    orphaned_ = look.failed() && IsUnconditional(request()) && verdict_->ok();
    return orphaned_;
  }

  bool IsOwn(const Operation& look) const {
    return look.has_token() && look.outcome.cas == verdict_->outcome.cas;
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
    // A refused write has no value of its own to spread, and the decider's may be one that another
    // proxy has replaced on the others. So it only removes what differs.
    const bool spreads = verdict_->ok();
    const bool fills = spreads && write().origin.secondhand && write().origin.minds_placeholders;
    Request look = Meta(Command::kMetaGet, spreads ? "cu" : "vfcu");
    if (fills) look = Meta(Command::kMetaGet, "Ncu");
    look.vivify_ttl = kPlaceholderSeconds;
    co_await SendToEach(followers_, look, nullptr, looks);
    const OperationPtr latest = Spawn(Meta(Command::kMetaGet, "vftcu"));
    co_await Ask(*decider_, *latest);
    if (may_hand_over && Orphans(*latest)) co_return;
    const bool copies = spreads && IsCopiable(*latest);

    Operations swaps(followers_.size());
    Join join;
    for (size_t i = 0; i < followers_.size(); ++i) {
      if (!spreads && AreAlike(*looks[i], *latest)) continue;
      if (looks[i]->outcome.status == Status::kMiss) {
        // It removes nothing from a server. A pool whose first replica missed clears the others.
        swaps[i] = Spawn(Removal(request().key, 0));
      } else if (looks[i]->has_token() && latest->outcome.status != Status::kError) {
        Request swap = copies ? StoreOf(*latest) : Meta(Command::kMetaDelete, "");
        swap.meta.Add('C');
        swap.cas = looks[i]->outcome.cas;
        swaps[i] = Spawn(swap, copies ? &latest->body : nullptr);
        swaps[i]->origin.secondhand = true;
      } else {
        swaps[i] = Spawn(DeleteRequest(request().key));
      }
      join.Send(*followers_[i], *swaps[i]);
    }
    co_await join;
    const Homes strayed = KeepLosers(looks, swaps);
    co_await Forget(strayed);
  }

  // A pool may give the look to one server and the swap to another. Then nobody has won, and that
  // follower is returned.
  Homes KeepLosers(const Operations& looks, const Operations& swaps) {
    Homes lost;
    Homes strayed;
    for (size_t i = 0; i < followers_.size(); ++i) {
      if (!swaps[i] || swaps[i]->outcome.status != Status::kExists) continue;
      const bool raced = swaps[i]->attempt.issuer == looks[i]->attempt.issuer;
      (raced ? lost : strayed).push_back(followers_[i]);
    }
    followers_ = std::move(lost);
    return strayed;
  }

  Homes passed_over_;
  Route* decider_ = nullptr;
  Homes followers_;
  WriteTerms terms_;
  OperationPtr verdict_;
  bool marked_ = false;  // the verdict left an item that is stale or emptied
  bool orphaned_ = false;
};

}  // namespace

Job WriteToReplicas(Workshop& workshop, Operation& operation, Homes homes, WriteTerms terms) {
  ReplicatedWrite write(workshop, operation, std::move(homes), terms);
  do {
    co_await write.Decide();
    co_await write.BringInLine();
  } while (write.HandOver());
  if (write.verdict() == nullptr) {
    operation.Fail(Failure::kUnavailable);
  } else {
    operation.FinishAs(*write.verdict());
  }
}

}  // namespace carpool
