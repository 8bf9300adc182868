// Copies a lease's fill to the followers. The primary's lease is not enough for that: a proxy that
// cannot reach the primary voids no lease there, and its write would be undone on the replicas that
// it did reach.
#pragma once

#include "proxy/routes/replica/sub_requests.h"
#include "proxy/routing/fill_tracker.h"

namespace carpool {

// Notes in the token what each follower holds at the miss.
inline Coroutine ReserveFill(const SubRequests& miss, const Replicas& followers) {
  FillToken* const token = miss.write().context.token;
  Operations looks;
  co_await miss.SendToEach(
      followers, MakePlaceholder(miss.Look(field::kSize | field::kCas), miss.request().vivify_ttl),
      nullptr, looks, token);
  for (size_t i = 0; i < looks.size(); ++i) {
    if (looks[i]->has_token()) token->Add(followers[i]->name_hash, looks[i]->outcome.cas);
  }
}

// The followers that have `changed` since the miss, or were not looked at then, must forget the
// key.
inline Coroutine FillReserved(const SubRequests& fill, const Replicas& followers,
                              Replicas& changed) {
  FillToken* const token = fill.write().context.token;
  Operations swaps(followers.size());
  WaitGroup group;
  for (size_t i = 0; i < followers.size(); ++i) {
    const std::optional<uint64_t> cas = token->Find(followers[i]->name_hash);
    if (!cas) continue;
    swaps[i] = fill.Spawn(StoreIfCas(fill.OwnStore(), *cas), &fill.write().data, token);
    fill.Send(group, *followers[i], *swaps[i]);
  }
  co_await group;
  for (size_t i = 0; i < followers.size(); ++i) {
    // One that failed is owed a delete already.
    if (!swaps[i] || (!swaps[i]->ok() && !swaps[i]->failed())) changed.push_back(followers[i]);
  }
}

}  // namespace carpool
