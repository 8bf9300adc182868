#include "proxy/routing/fill_tracker.h"

#include <algorithm>
#include <utility>

#include "balancer/hash.h"
#include "proxy/routing/requests.h"

namespace carpool {
namespace {

constexpr size_t kMissesPerGeneration = 200'000;
constexpr size_t kGrantsPerClient = 32;

uint64_t Fingerprint(const Operation& operation, uint64_t owner) {
  return CombineHashes(operation.hash, operation.context.client) ^ owner;
}

}  // namespace

void FillTracker::Note(const Operation& operation, const Miss& miss, uint64_t owner) {
  Take(operation, owner);
  if (young_.size() >= kMissesPerGeneration) old_ = std::exchange(young_, {});
  young_[Fingerprint(operation, owner)] = miss;
  all_forgotten_at_ = std::max(all_forgotten_at_, miss.forget_at);
  if (!miss.granted) return;
  std::vector<Grant>& grants = clients_[operation.context.client].grants;
  if (grants.size() == kGrantsPerClient) grants.erase(grants.begin());
  grants.push_back(
      {std::string(operation.request.key), operation.hash, miss.cas, miss.at, miss.forget_at});
}

std::optional<FillTracker::Miss> FillTracker::TakeNoted(const Operation& operation,
                                                        uint64_t owner) {
  const Instant now = reactor_.loop.now();
  if (now >= all_forgotten_at_) {
    young_.clear();
    old_.clear();
  }
  auto noted = young_.extract(Fingerprint(operation, owner));
  if (!noted) noted = old_.extract(Fingerprint(operation, owner));
  if (!noted) return {};
  const Miss& miss = noted.mapped();
  if (const auto client = clients_.find(operation.context.client); client != clients_.end()) {
    std::erase_if(client->second.grants,
                  [&](const Grant& grant) { return owner == 0 && grant.hash == operation.hash; });
    if (miss.at <= client->second.flushed_at) return {};
  }
  return now < miss.forget_at ? std::optional(miss) : std::nullopt;
}

bool FillTracker::Holds(const Operation& operation, uint64_t cas) const {
  for (const auto* generation : {&young_, &old_}) {
    const auto noted = generation->find(Fingerprint(operation, 0));
    if (noted != generation->end()) return noted->second.granted && noted->second.cas == cas;
  }
  return false;
}

void FillTracker::OnFlush(const Operation& operation) {
  clients_[operation.context.client] = {.flushed_at = reactor_.loop.now()};
}

Instant FillTracker::WaitEnd(const Operation& operation, Duration wait) {
  Client& client = clients_[operation.context.client];
  if (std::exchange(client.draw, operation.context.draw) != operation.context.draw) {
    client.wait_end = reactor_.loop.now() + wait;
  }
  return client.wait_end;
}

bool FillTracker::MayWait(const Operation& operation, Instant since) const {
  const auto client = clients_.find(operation.context.client);
  return client == clients_.end() ||
         std::ranges::none_of(client->second.grants, [&](const Grant& grant) {
           return grant.at >= since && grant.hash > operation.hash;
         });
}

std::vector<OperationPtr> FillTracker::Leave(uint64_t client) {
  std::vector<OperationPtr> removals;
  const auto gone = clients_.extract(client);
  if (!gone) return removals;
  for (const Grant& grant : gone.mapped().grants) {
    if (reactor_.loop.now() >= grant.forget_at) continue;
    removals.push_back(reactor_.operations.Make(DeleteIfCas(grant.key, grant.cas), grant.hash));
    removals.back()->context = {.client = client, .purpose = Purpose::kLease};
  }
  return removals;
}

}  // namespace carpool
