#include "proxy/routes/replica/restore.h"

namespace carpool {
namespace {

const Counter kRestoredKeys =
    RegisterCounter({"restored_keys", "restored_keys_total",
                     "Keys copied to a replica or a new home that lacked them."});

// Every proxy probes a server that is down more often than this, unless it flaps.
constexpr Duration kNoticeTime = std::chrono::seconds(3);

bool MayCopy(const Operations& looks) {
  return std::ranges::all_of(looks, [&](const OperationPtr& look) {
    if (look->outcome.status == Status::kError || look->attempt.flushing) return false;
    return Holds(*look) || !look->attempt.marked;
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
  return found == looks.end() ? nullptr : found->get();
}

// Whether the key has been deleted by a proxy that has yet to notice that `holder` is back.
bool AwaitsDelete(const SubRequests& requests, const Route& holder, const Operation& source,
                  const Operations& looks) {
  const auto has_tombstone = [](const OperationPtr& it) {
    return it->attempt.marked && !it->failed() && !Holds(*it);
  };
  return !source.attempt.marked && std::ranges::any_of(looks, has_tombstone) &&
         holder.AvailabilityOf(source).up_since > requests.reactor().loop.now() - kNoticeTime;
}

Coroutine CopyOverGuards(const SubRequests& requests, const Replicas& replicas, Restored& result) {
  Operations looks;
  co_await requests.SendToEach(replicas, requests.Look(field::kAll), nullptr, looks, nullptr,
                               Marking::kCheck);
  Operation* const source = FindHolder(replicas, looks, result);
  const bool has_value = source != nullptr && !Differ(*source, looks);
  const bool copies = has_value && MayCopy(looks);
  result.complete &= copies || !has_value;
  if (source != nullptr && AwaitsDelete(requests, *result.holder, *source, looks))
    result.holder = nullptr;
  // Clocks move in whole seconds, and a copy must not outlive its source.
  if (copies && source->outcome.ttl > 0) --source->outcome.ttl;
  Operations swaps(replicas.size());
  WaitGroup group;
  for (size_t i = 0; i < replicas.size(); ++i) {
    if (!IsGuard(*looks[i])) continue;
    looks[i]->context.marking = Marking::kNone;
    looks[i]->context.purpose = Purpose::kRepair;
    swaps[i] = SpawnCopy(requests.reactor(), *looks[i], copies ? *source : *looks[i]);
    requests.Send(group, *replicas[i], *swaps[i]);
  }
  co_await group;
  for (size_t i = replicas.size(); copies && IsCopiable(*source) && i-- > 0;) {
    if (swaps[i] && swaps[i]->ok()) requests.reactor().counters.Add(kRestoredKeys);
    // A swap that is refused was beaten to it.
    if (swaps[i] ? swaps[i]->ok() || swaps[i]->outcome.status == Status::kExists
                 : Holds(*looks[i])) {
      result.holder = replicas[i];
    } else if (swaps[i] ? !swaps[i]->refused() : !looks[i]->attempt.without_cas) {
      result.complete = false;
    }
  }
}

}  // namespace

Coroutine Restore(const SubRequests& requests, Replicas ranked, Restored& result) {
  const Replicas replicas = requests.Serving(ranked);
  Operations looks;
  co_await requests.SendToEach(replicas, requests.Look(field::kSize | field::kTtl), nullptr, looks);
  const Operation* const source = FindHolder(replicas, looks, result);
  Replicas answering;
  Replicas lacking;
  for (size_t i = 0; i < replicas.size(); ++i) {
    result.complete &= !looks[i]->failed();
    if (looks[i]->outcome.status == Status::kError) continue;
    answering.push_back(replicas[i]);
    if (!Holds(*looks[i]) && !looks[i]->attempt.without_cas) lacking.push_back(replicas[i]);
  }
  if (source == nullptr || lacking.empty() || !IsCopiable(*source) ||
      (source->outcome.ttl >= 0 && source->outcome.ttl <= 2))
    co_return;
  Operations guards;
  co_await requests.SendToEach(lacking, MakeGuard(requests.request().key), nullptr, guards);
  co_await CopyOverGuards(requests, answering, result);
}

}  // namespace carpool
