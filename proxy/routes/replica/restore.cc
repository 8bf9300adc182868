#include "proxy/routes/replica/restore.h"

#include "balancer/hash.h"
#include "proxy/core/marks.h"

namespace carpool {
namespace {

const Counter kRestoredKeys =
    RegisterCounter({"restored_keys", "restored_keys_total",
                     "Keys copied to a replica or a new home that lacked them."});

bool MayCopy(const Operations& looks) {
  return std::ranges::all_of(looks, [&](const OperationPtr& look) {
    if (look->outcome.status == Status::kError || look->attempt.flushing) return false;
    return Holds(*look) || !look->attempt.marked;
  });
}

bool IsBypassed(const Operations& looks) {
  bool below_guard = false;
  return std::ranges::any_of(looks, [&](const OperationPtr& look) {
    return std::exchange(below_guard, below_guard || IsGuard(*look)) &&
           look->attempt.bypasses.under_way;
  });
}

// Then they are being written to, which reaches every replica, or nobody knows which is right.
bool Differ(const Operation& source, const Operations& looks) {
  return std::ranges::any_of(looks, [&](const OperationPtr& look) {
    return Holds(*look) && look.get() != &source && !AreAlike(*look, source);
  });
}

// Returns the first that has the key, or null.
Operation* FindHolder(const Replicas& replicas, const Operations& looks, Restored& result) {
  const auto* found =
      std::ranges::find_if(looks, [](const OperationPtr& it) { return Holds(*it); });
  result.holder = found == looks.end() ? nullptr : replicas[found - looks.begin()];
  result.is_placeholder = found != looks.end() && IsPlaceholder(**found);
  return found == looks.end() ? nullptr : found->get();
}

// Whether the key has been deleted by a proxy that has yet to notice that `holder` is back.
bool AwaitsDelete(const SubRequests& requests, const Route& holder, const Operation& source,
                  const Operations& looks) {
  const bool just_returned = holder.AvailabilityOf(source).up_since >
                             requests.reactor().loop.now() - std::chrono::seconds(kNoticeSeconds);
  // A replica that has had the delete, and has this value all the same, has got it since.
  const auto follows = [&](bool Operation::Attempt::* tombstone) {
    return std::ranges::any_of(looks, [&](const OperationPtr& it) {
      return it->attempt.*tombstone && (it.get() == &source || AreAlike(*it, source));
    });
  };
  return std::ranges::any_of(looks, [&](const OperationPtr& it) {
    if (!it->attempt.marked || it->failed() || Holds(*it)) return false;
    // The source may have the tombstone of an earlier delete.
    return (just_returned && !follows(&Operation::Attempt::marked)) ||
           (it->attempt.just_missed && !follows(&Operation::Attempt::just_missed));
  });
}

// Whether it found a guard that is not among `known`. That may have come after the source was read,
// and after a delete or a flush that the marks did not show yet.
bool HasNewGuard(const Operations& looks, const Operations& known) {
  return std::ranges::any_of(looks, [&](const OperationPtr& look) {
    return IsGuard(*look) && std::ranges::none_of(known, [&](const OperationPtr& it) {
             return it->has_token() && it->outcome.cas == look->outcome.cas;
           });
  });
}

bool Lacks(const OperationPtr& look) {
  return look->outcome.status == Status::kMiss && !look->attempt.without_cas;
}

bool ExpiresSoon(const Operation& source) {
  return source.outcome.ttl >= 0 && source.outcome.ttl <= 2;
}

// Replaces `looks` with whole ones, made while each replica that lacks the key has one of `guards`.
// A replica that never shows its guard, as some routes do not, takes no copy.
Coroutine LookUnderGuards(const SubRequests& requests, const Replicas& replicas, Replicas lacking,
                          Operations& looks, Operations& guards) {
  for (int tries = 0; tries < 3; ++tries) {
    guards.clear();
    co_await requests.SendToEach(lacking, requests.Guard(), nullptr, guards);
    std::ranges::move(looks, std::back_inserter(guards));
    looks.clear();
    // No write passes over the last replica.
    const bool only_last = !lacking.empty() && lacking.front() == replicas.back();
    co_await requests.SendToEach(replicas, requests.Look(field::kAll), nullptr, looks, nullptr,
                                 only_last ? Marking::kCheck : Marking::kCheckSource);
    const bool held = std::ranges::any_of(looks, [](const auto& it) { return Holds(*it); });
    if (!held || !MayCopy(looks) ||
        (!HasNewGuard(looks, guards) && std::ranges::none_of(looks, Lacks)))
      break;
    lacking.clear();
    for (size_t i = 0; i < replicas.size(); ++i) {
      if (Lacks(looks[i])) lacking.push_back(replicas[i]);
    }
  }
}

// The value may be a write that another proxy has given up on, which looks for this mark after it
// has deleted the key there. So a source that still has the key has the mark in time.
Coroutine MarkSource(const SubRequests& requests, Route& holder, const Operation& source,
                     bool& in_time) {
  const OperationPtr look = requests.Spawn(requests.Look(field::kSize | field::kCas));
  look->context.marking = Marking::kRaced;
  look->context.value_hash = Hash(source.body.ToString());
  co_await requests.GiveWay();
  WaitGroup group;
  requests.Send(group, holder, *look);
  co_await group;
  requests.NoteAnswer(holder, *look);
  in_time = Holds(*look);
}

void NoteCopies(const SubRequests& requests, const Replicas& replicas, const Operations& looks,
                const Operations& swaps, Restored& result) {
  for (size_t i = replicas.size(); i-- > 0;) {
    if (swaps[i] && swaps[i]->ok()) requests.reactor().counters.Add(kRestoredKeys);
    // A swap that is refused was beaten to it.
    if (swaps[i] ? swaps[i]->ok() || swaps[i]->outcome.status == Status::kExists
                 : Holds(*looks[i])) {
      result.holder = replicas[i];
    } else if (swaps[i] && !swaps[i]->refused()) {
      result.complete = false;
      result.raced |= swaps[i]->outcome.status == Status::kMiss;
    }
  }
}

// With the first under a guard, and no write about to pass over it.
bool AllLack(const Operations& looks) {
  return IsGuard(*looks.front()) && !IsBypassed(looks) &&
         std::ranges::all_of(looks,
                             [](const OperationPtr& it) { return Lacks(it) || IsGuard(*it); });
}

// With a value that a client has stored on the first since the last write that passed over it.
bool AllHaveNewValue(const Operations& looks) {
  const auto is_newer = [](const OperationPtr& it) { return IsNewerThanBypasses(*it); };
  return std::ranges::all_of(looks, is_newer) && !Differ(*looks.front(), looks);
}

// The first replica has just caught up with the writes that had passed over it.
Coroutine SettleBypasses(const SubRequests& requests, const Replicas& replicas,
                         const Operations& looks) {
  Operations settlements;
  WaitGroup group;
  for (size_t i = 1; i < replicas.size(); ++i) {
    if (!looks[i]->attempt.bypasses.unsettled) continue;
    settlements.push_back(requests.SpawnSettlement(*looks[i]));
    requests.Send(group, *replicas[i], *settlements.back());
  }
  co_await group;
}

// `looks` are any that have been made already.
Coroutine CopyOverGuards(const SubRequests& requests, const Replicas& replicas,
                         const Replicas& lacking, Copying copying, Operations& looks,
                         Restored& result) {
  Operations guards;
  co_await LookUnderGuards(requests, replicas, lacking, looks, guards);
  Operation* const source = FindHolder(replicas, looks, result);
  const bool has_value = source != nullptr && !Differ(*source, looks) && !ExpiresSoon(*source);
  result.bypassed = has_value && MayCopy(looks) && IsBypassed(looks);
  bool copies = has_value && MayCopy(looks) && !result.bypassed && !HasNewGuard(looks, guards);
  if (copies && copying == Copying::kOnDemand && IsCopiable(*source) &&
      std::ranges::any_of(looks, [](const OperationPtr& it) { return IsGuard(*it); }))
    co_await MarkSource(requests, *result.holder, *source, copies);
  result.complete &= copies || !has_value;
  result.raced = !copies && has_value && MayCopy(looks);
  if (source != nullptr && AwaitsDelete(requests, *result.holder, *source, looks)) {
    result.holder = nullptr;
    // A write may be on its way from the source to a replica that would vouch for it.
    result.raced |= Differ(*source, looks);
  }
  // Clocks move in whole seconds, and a copy must not outlive its source.
  if (copies && source->outcome.ttl > 0) --source->outcome.ttl;
  co_await requests.GiveWay();
  Operations swaps(replicas.size());
  WaitGroup group;
  bool above_source = copies;
  for (size_t i = 0; i < replicas.size(); ++i) {
    above_source &= looks[i].get() != source;
    if (!IsGuard(*looks[i])) continue;
    looks[i]->context.marking = above_source ? Marking::kRestored : Marking::kNone;
    looks[i]->context.purpose = Purpose::kRepair;
    swaps[i] = SpawnCopy(requests.reactor(), *looks[i], copies ? *source : *looks[i]);
    requests.Send(group, *replicas[i], *swaps[i]);
  }
  co_await group;
  if (source == nullptr ? AllLack(looks) : AllHaveNewValue(looks))
    co_await SettleBypasses(requests, replicas, looks);
  if (!copies || !IsCopiable(*source)) co_return;
  NoteCopies(requests, replicas, looks, swaps, result);
  if (swaps.front() && swaps.front()->ok()) co_await SettleBypasses(requests, replicas, looks);
}

}  // namespace

Coroutine Restore(const SubRequests& requests, Replicas ranked, Restored& result, Copying copying) {
  const Replicas replicas = requests.Serving(ranked);
  Operations looks;
  // Asked for a cas value, a replica that is a route answers from the server that decides writes.
  co_await requests.SendToEach(replicas, requests.Look(field::kAll & ~field::kValue), nullptr,
                               looks);
  const Operation* const source = FindHolder(replicas, looks, result);
  Replicas answering;
  Operations answers;
  Replicas lacking;
  for (size_t i = 0; i < replicas.size(); ++i) {
    result.complete &= !looks[i]->failed();
    if (looks[i]->outcome.status == Status::kError) continue;
    answering.push_back(replicas[i]);
    if (Lacks(looks[i]) || IsGuard(*looks[i])) lacking.push_back(replicas[i]);
    answers.push_back(std::move(looks[i]));
  }
  if (copying == Copying::kNone || source == nullptr || lacking.empty() || !IsCopiable(*source) ||
      ExpiresSoon(*source))
    co_return;
  co_await CopyOverGuards(requests, answering, lacking, copying, answers, result);
}

Coroutine Refill(const SubRequests& requests, Replicas ranked, Restored& result, bool moves) {
  const Replicas replicas = requests.Serving(ranked);
  Replicas lacking;
  std::ranges::copy_if(replicas, std::back_inserter(lacking), [&](const Route* it) {
    return moves ? it == ranked.back() : !it->AvailabilityOf(requests.write()).complete;
  });
  if (!lacking.empty() && lacking.size() < replicas.size()) {
    Operations looks;
    co_await CopyOverGuards(requests, replicas, lacking, Copying::kInBulk, looks, result);
    const auto is_error = [](const auto& it) { return it->outcome.status == Status::kError; };
    if (std::ranges::none_of(looks, is_error)) co_return;
    // One that has timed out is not asked again, and may be the only one with the key.
    result = {.complete = std::ranges::none_of(looks, &Operation::failed)};
  }
  co_await Restore(requests, ranked, result, Copying::kInBulk);
}

}  // namespace carpool
