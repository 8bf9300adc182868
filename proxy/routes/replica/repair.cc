// A replicated write that was raced brings the followers in line with what the primary now holds.
#include <utility>

#include "balancer/hash.h"
#include "proxy/routes/replica/write_phases.h"

namespace carpool {

// A swap can lose to a repair that read the primary before this write. If it loses again, the
// winner read the primary after this write, and has done the job. But while the primary lacks the
// key, the winner may be a write that a follower has decided on its old value.
Coroutine ReplicatedWrite::Repair() {
  const Replicas followers = followers_;
  int losses = 0;
  for (int round = 0; round < 5 && losses < 2 && !followers_.empty() && !orphaned_; ++round) {
    co_await RepairRound(followers);
    losses += std::exchange(lost_in_vain_, false) ? 0 : 1;
  }
  const bool unrepaired = !followers_.empty() && !orphaned_ && (losses < 2 || !primary_holds_);
  if (unrepaired && decision_->ok() && ChangesValue()) co_await Invalidate(followers_);
  if (std::exchange(erased_, false) && !orphaned_) co_await StopCopyToPrimary(followers);
  if (orphaned_) followers_ = followers;
  if (MindsBypasses() ? forked_ : met_bypass_) decision_->SetFailure(Failure::kUnavailable);
}

bool ReplicatedWrite::IsOwn(const Operation& look) const {
  return look.has_token() && look.outcome.cas == decision_->outcome.cas;
}

bool ReplicatedWrite::Removes() const {
  const int32_t ttl = request().ttl;
  return terms_.restores &&
         (request().command == Command::kMetaDelete || primary_lost_ || ttl < 0 ||
          (ttl > kMaxRelativeTtl && ttl <= reactor().loop.engine().UnixSeconds()));
}

// A delete begins at the usual primary. Once that is back, one may have passed a follower and not
// yet the replica that decided in its place, whose value it would then never catch up with.
bool ReplicatedWrite::MayFillGaps() const {
  const auto may_decide = [this](Route* it) {
    return !it->AvailabilityOf(write()).gets_only_deletes;
  };
  const bool bypasses = HasBypassedPrimary() && std::ranges::any_of(missed_, may_decide);
  return !stands_in_ &&
         (!bypasses || is_copy() || touches() || Creates() || IsUnconditional(request()));
}

Request ReplicatedWrite::LookForRepair(bool spreads) const {
  unsigned fields = field::kCas;
  if (!spreads) fields |= field::kValue;
  if (terms_.restores) fields |= field::kSize;
  const Request look = Look(fields);
  return spreads && purpose() == Purpose::kFill ? MakePlaceholder(look, kPlaceholderSeconds) : look;
}

// Leaves in `followers_` those whose swap lost. A replica without the key gets a guard or, for a
// fill, a placeholder to swap with. Where replicas do not restore each other, it stays without.
Coroutine ReplicatedWrite::RepairRound(const Replicas& all_followers) {
  Operations looks;
  // A refused write has no value of its own to spread, and the primary's may be one that another
  // proxy has replaced on the others. So it only removes what differs.
  const bool spreads = decision_->ok();
  const Request look = LookForRepair(spreads);
  if (MindsBypasses()) {
    co_await LookMindingBypasses(look, looks);
  } else {
    co_await SendToEach(followers_, look, nullptr, looks, nullptr,
                        touches() ? Marking::kCheck : Marking::kNone);
  }
  if (terms_.restores && spreads && MayFillGaps()) co_await GuardWhereMissing(looks);
  OperationPtr latest;
  co_await ReadPrimary(latest);
  if (Orphans(*latest)) co_return;
  primary_holds_ = Holds(*latest);
  bool gone = false;
  co_await FindGone(*latest, gone);
  orphaned_ = gone && CanBeStoredAgain();
  if (orphaned_) co_return;
  const auto holds = [](const OperationPtr& it) { return Holds(*it); };
  if (touches()) {
    // A value or a mark may be newer than the primary's, if another proxy bypassed that.
    if (gone || std::ranges::any_of(looks, [](const OperationPtr& it) {
          return Holds(*it) || it->attempt.marked || it->attempt.flushing;
        })) {
      co_await TouchAgain(followers_);
      co_return followers_.clear();
    }
  } else if (gone || (terms_.restores && !primary_holds_ &&
                      (IsClientsAdd() || bypassed_lately_ || std::ranges::any_of(looks, holds)))) {
    // Nothing can be salvaged without cas values, and the old value may be on its way back.
    const auto lacks_cas = [](const OperationPtr& it) { return Holds(*it) && !it->has_token(); };
    co_await DoWithoutPrimary(
        all_followers, gone || (spreads && !is_copy() && std::ranges::any_of(looks, lacks_cas)));
  }

  Operations swaps(followers_.size());
  WaitGroup group;
  for (size_t i = 0; i < followers_.size(); ++i) {
    if (!spreads && AreAlike(*looks[i], *latest)) continue;
    swaps[i] = SwapFor(*looks[i], *latest);
    Send(group, *followers_[i], *swaps[i]);
  }
  co_await group;
  if (primary_holds_) NoteRemovals(swaps);
  const Replicas strayed = KeepLosers(looks, swaps);
  co_await Invalidate(strayed);
}

Coroutine ReplicatedWrite::GuardWhereMissing(Operations& looks) {
  Operations guards(looks.size());
  WaitGroup group;
  for (size_t i = 0; i < looks.size(); ++i) {
    if (looks[i]->outcome.status != Status::kMiss || looks[i]->attempt.without_cas) continue;
    guards[i] = Spawn(Guard());
    Send(group, *followers_[i], *guards[i]);
  }
  co_await group;
  for (size_t i = 0; i < looks.size(); ++i) {
    if (!guards[i]) continue;
    if (guards[i]->outcome.status == Status::kNotStored) contended_.push_back(followers_[i]);
    if (guards[i]->has_token()) looks[i] = std::move(guards[i]);
  }
}

Coroutine ReplicatedWrite::ReadPrimary(OperationPtr& latest) {
  latest = Spawn(Look(field::kAll));
  // What a follower holds, be it a guard or a late copy, may stand where a flush has already been.
  if (terms_.restores && decision_->ok()) latest->context.marking = Marking::kCheck;
  co_await Ask(*primary_, *latest);
  const bool flushing = latest->attempt.flushing;
  // It may be a write that another proxy has given up on, which must then know of the copy.
  uint64_t marked = 0;
  for (int tries = 0; tries < 3 && terms_.restores && HasOwnValue() && decision_->ok() &&
                      IsCopiable(*latest) && !IsOwn(*latest);
       ++tries) {
    const uint64_t value_hash = Hash(latest->body.ToString());
    if (std::exchange(marked, value_hash) == value_hash) break;
    latest = Spawn(Look(field::kAll));
    latest->context.marking = Marking::kRaced;
    latest->context.value_hash = value_hash;
    co_await Ask(*primary_, *latest);
  }
  latest->attempt.flushing = flushing;
}

OperationPtr ReplicatedWrite::SwapFor(const Operation& look, const Operation& latest) const {
  // It removes nothing from a server. A pool whose first replica missed clears the others.
  if (look.outcome.status == Status::kMiss) return Spawn(DeleteIfCas(request().key, 0));
  if (!look.has_token() || latest.outcome.status == Status::kError)
    return Spawn(DeleteRequest(request().key));
  const bool withheld = latest.attempt.flushing || (IsGuard(look) && !MayFillGaps());
  OperationPtr swap = decision_->ok() && !withheld
                          ? SpawnCopy(reactor(), look, latest)
                          : Spawn(DeleteIfCas(request().key, look.outcome.cas));
  if (!is_copy()) swap->context.purpose = Purpose::kRepair;
  return swap;
}

// A pool may give the look to one server and the swap to another. Then nobody has won, and that
// follower is returned.
Replicas ReplicatedWrite::KeepLosers(const Operations& looks, const Operations& swaps) {
  Replicas lost;
  Replicas strayed;
  for (size_t i = 0; i < followers_.size(); ++i) {
    if (!swaps[i]) continue;
    // What it looked at, or what kept its own guard out, may have been a guard that its maker has
    // taken back.
    const bool gone =
        terms_.restores && swaps[i]->outcome.status == Status::kMiss &&
        (IsStore(swaps[i]->request.command) || std::ranges::count(contended_, followers_[i]) > 0);
    if (swaps[i]->outcome.status != Status::kExists && !gone) continue;
    const bool raced = swaps[i]->attempt.cas_domain == looks[i]->attempt.cas_domain;
    // A guard that comes or goes has done nobody's job, nor has a write that bypassed the primary.
    lost_in_vain_ |= terms_.restores && (gone || looks[i]->outcome.status == Status::kMiss ||
                                         swaps[i]->attempt.bypasses.cas > looks[i]->outcome.cas);
    (raced ? lost : strayed).push_back(followers_[i]);
  }
  followers_ = std::move(lost);
  contended_.clear();
  return strayed;
}

}  // namespace carpool
