#include "proxy/routes/reservations.h"

#include <algorithm>
#include <utility>

#include "balancer/hash.h"

namespace carpool {
namespace {

constexpr size_t kPerGeneration = 20'000;

uint64_t Fingerprint(const Operation& operation, uint64_t lease) {
  return Claim(Claim(operation.hash, operation.origin.client), lease);
}

}  // namespace

Job Reservations::Reserve(const Errands& bid, uint64_t lease, const Homes& followers) {
  Request look = bid.Meta(Command::kMetaGet, "Nscu");
  look.vivify_ttl = bid.request().vivify_ttl;
  Operations looks;
  Join join;
  for (Route* follower : followers) {
    looks.push_back(bid.Spawn(look));
    looks.back()->origin.leased = looks.back()->origin.wants_token = true;
    join.Send(*follower, *looks.back());
  }
  co_await join;

  Places places;
  for (size_t i = 0; i < looks.size(); ++i) {
    if (looks[i]->has_token()) places.push_back({followers[i], looks[i]->outcome.cas});
  }
  if (young_.size() >= kPerGeneration) old_ = std::exchange(young_, {});
  young_[Fingerprint(bid.write(), lease)] = std::move(places);
}

Job Reservations::Copy(const Errands& fill, const Homes& followers) {
  const Places places = Take(Fingerprint(fill.write(), fill.request().cas));
  Operations swaps(followers.size());
  Join join;
  for (size_t i = 0; i < followers.size(); ++i) {
    const auto* place = std::ranges::find(places, followers[i], &Place::replica);
    if (place == places.end()) continue;
    Request swap = fill.OwnStore();
    swap.meta.Add('C');
    swap.cas = place->cas;
    swaps[i] = fill.Spawn(swap, &fill.write().data);
    swaps[i]->origin.leased = true;
    join.Send(*followers[i], *swaps[i]);
  }
  co_await join;

  Homes changed;
  for (size_t i = 0; i < followers.size(); ++i) {
    // One that failed is owed a delete already.
    if (!swaps[i] || (!swaps[i]->ok() && !swaps[i]->failed())) changed.push_back(followers[i]);
  }
  Operations deletes;
  co_await fill.DeleteFrom(changed, deletes);
}

Reservations::Places Reservations::Take(uint64_t fingerprint) {
  auto noted = young_.extract(fingerprint);
  if (!noted) noted = old_.extract(fingerprint);
  return noted ? std::move(noted.mapped()) : Places();
}

}  // namespace carpool
