#include "proxy/routes/replica_route.h"

#include <algorithm>
#include <functional>
#include <utility>

#include "balancer/hash.h"
#include "proxy/routes/broadcast.h"
#include "proxy/routes/placeholders.h"
#include "proxy/routes/replicated_write.h"
#include "proxy/routes/server_route.h"

namespace carpool {
namespace {

// Beside the replica's index in a note.
constexpr uint32_t kMayRetry = 1U << 31;
constexpr uint32_t kRedirected = 1U << 30;

double Fraction(uint32_t draw) { return draw * 0x1p-32; }

}  // namespace

ReplicaRoute::ReplicaRoute(Workshop& workshop, std::vector<Replica> replicas, WritePolicy policy)
    : workshop_(workshop), replicas_(std::move(replicas)), policy_(policy) {
  if (policy == WritePolicy::kCacheAside) misses_.emplace();
}

void ReplicaRoute::Observe(std::span<const double> shares, bool lacks_cas) {
  lacks_cas_ = lacks_cas;
  for (size_t i = 0; i < replicas_.size(); ++i) replicas_[i].share = shares[i];
}

bool ReplicaRoute::Serves(const Operation& operation) const {
  return PickFirst(operation, kNoReplica) != kNoReplica;
}

void ReplicaRoute::Send(Operation& operation) {
  const Request& request = operation.request;
  const uint32_t granter = operation.origin.replica;
  if (misses_ && granter != 0 && granter <= replicas_.size() &&
      replicas_[granter - 1].route->Serves(operation)) {
    return replicas_[granter - 1].route->Send(operation);
  }
  if (IsRead(request) || (misses_ && KeepsValue(request) && !NeedsFirstReplica(operation))) {
    const uint32_t replica = Pick(operation, kNoReplica);
    // With none to serve it, any replica knows whether that makes it an error or a miss.
    return Read(operation, replica == kNoReplica ? 0 : replica,
                std::exchange(operation.origin.may_retry, false) ? kMayRetry : 0);
  }
  const auto miss = misses_ ? misses_->Take(operation, workshop_.loop.now()) : std::nullopt;
  if (miss && IsStore(request.command) && IsUnconditional(request))
    return Fill(operation, *miss).Start();
  Write(operation);
}

// A cas value is good on one server only, and a client's must bring it to the same one.
// Without cas values, only the first replica is sure to have a key that has been changed in place.
bool ReplicaRoute::NeedsFirstReplica(const Operation& operation) const {
  const Request& request = operation.request;
  if (lacks_cas_ && !misses_) return true;
  if (request.command == Command::kGet || (misses_ && operation.origin.refills)) return false;
  return request.command != Command::kMetaGet || request.meta.HasAny("cC");
}

void ReplicaRoute::Read(Operation& operation, uint32_t replica, uint32_t flags) {
  operation.Then(*this, replica | flags);
  replicas_[replica].route->Send(operation);
}

void ReplicaRoute::OnDone(Operation& operation, uint32_t note) {
  const uint32_t replica = note & kNoReplica;
  if (operation.worth_retrying() && (note & kMayRetry) != 0) {
    uint32_t other = Pick(operation, replica);
    if (other == kNoReplica) other = Pick(operation, kNoReplica);
    if (other != kNoReplica) {
      workshop_.counters.Add(Counter::kRetries);
      operation.Rewind();
      return Read(operation, other, 0);
    }
  }
  // Each replica would tell one client to recache a stale item.
  if (operation.outcome.meta.Has('X') && !misses_ && (note & kRedirected) == 0) {
    const uint32_t first = PickFirst(operation, kNoReplica);
    if (first != replica && first != kNoReplica) {
      operation.Rewind();
      return Read(operation, first, kRedirected);
    }
  }
  if (misses_) {
    operation.attempt.replica = replica + 1;
    const bool missed = operation.outcome.status == Status::kMiss ||
                        (operation.outcome.meta.HasAny("WZ") && operation.body.empty());
    if (missed && operation.is_clients()) {
      misses_->Remember(operation, {replica, operation.attempt.lost}, workshop_.loop.now());
    } else {
      // A set after a hit is an update, whatever missed before.
      misses_->Take(operation, workshop_.loop.now());
    }
  }
  operation.Finish();
}

uint32_t ReplicaRoute::Pick(const Operation& operation, uint32_t avoided) const {
  if (NeedsFirstReplica(operation)) return PickFirst(operation, avoided);
  // The same draw picks the same replica for all keys of a get.
  double point = Fraction(operation.origin.draw);
  uint32_t drawn = 0;
  for (const Replica& replica : std::span(replicas_).first(replicas_.size() - 1)) {
    point -= replica.share;
    drawn += static_cast<uint32_t>(point >= 0);
  }
  if (drawn != avoided && replicas_[drawn].route->Serves(operation)) return drawn;
  return PickByShare(operation, avoided);
}

uint32_t ReplicaRoute::PickFirst(const Operation& operation, uint32_t avoided) const {
  uint32_t first = kNoReplica;
  uint64_t highest = 0;
  for (uint32_t i = 0; i < replicas_.size(); ++i) {
    const uint64_t claim = Claim(replicas_[i].name_hash, operation.hash);
    if (i == avoided || claim < highest || !replicas_[i].route->Serves(operation)) continue;
    first = i;
    highest = claim;
  }
  return first;
}

// Each candidate in turn takes the pick from those before it in proportion to its share.
uint32_t ReplicaRoute::PickByShare(const Operation& operation, uint32_t avoided) const {
  uint32_t picked = kNoReplica;
  double total = 0;
  for (uint32_t i = 0; i < replicas_.size(); ++i) {
    if (i == avoided || !replicas_[i].route->Serves(operation)) continue;
    total += replicas_[i].share;
    const double point = Fraction(static_cast<uint32_t>(Claim(operation.origin.draw, i)));
    if (picked == kNoReplica || point * total < replicas_[i].share) picked = i;
  }
  return picked;
}

void ReplicaRoute::Write(Operation& operation) {
  absl::InlinedVector<Replica, 4> ranked(replicas_.begin(), replicas_.end());
  std::ranges::sort(ranked, std::greater(), [&](const Replica& replica) {
    return Claim(replica.name_hash, operation.hash);
  });
  Homes homes;
  for (const Replica& replica : ranked) homes.push_back(replica.route);
  if (operation.request.command == Command::kFlushAll) {
    return Broadcast(workshop_.operations, operation, {homes.begin(), homes.end()}, Quorum::kOne)
        .Start();
  }
  const WriteTerms terms{
      .policy = policy_,
      .reservations = operation.origin.leased && !misses_ ? &reservations_ : nullptr,
      .copies_marks = !misses_ && !operation.origin.minds_placeholders};
  WriteToReplicas(workshop_, operation, std::move(homes), terms).Start();
}

Job ReplicaRoute::Fill(Operation& operation, MissMemory::Miss miss) {
  Route& replica = *replicas_[miss.replica].route;
  if (miss.lost) {
    co_await RefuseFill(workshop_, replica, operation, /*late=*/false);
  } else {
    co_await Ask(replica, operation);
  }
  if (operation.failed()) {
    operation.Rewind();
    Write(operation);
  } else {
    operation.Finish();
  }
}

}  // namespace carpool
