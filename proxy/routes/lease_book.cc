#include "proxy/routes/lease_book.h"

#include <algorithm>
#include <utility>

#include "balancer/hash.h"
#include "proxy/routes/placeholders.h"

namespace carpool {
namespace {

constexpr size_t kMissesPerGeneration = 200'000;
constexpr size_t kGrantsPerClient = 32;

uint64_t Fingerprint(const Operation& operation) {
  return Claim(operation.hash, operation.origin.client);
}

}  // namespace

void LeaseBook::Note(const Operation& operation, const Miss& miss) {
  Take(operation);
  if (young_.size() >= kMissesPerGeneration) old_ = std::exchange(young_, {});
  young_[Fingerprint(operation)] = miss;
  all_forgotten_at_ = std::max(all_forgotten_at_, miss.forget_at);
  if (!miss.granted) return;
  std::vector<Grant>& grants = clients_[operation.origin.client].grants;
  if (grants.size() == kGrantsPerClient) grants.erase(grants.begin());
  grants.push_back({std::string(operation.request.key), operation.hash, miss});
}

std::optional<LeaseBook::Miss> LeaseBook::TakeNoted(const Operation& operation) {
  const Instant now = workshop_.loop.now();
  if (now >= all_forgotten_at_) {
    young_.clear();
    old_.clear();
  }
  auto noted = young_.extract(Fingerprint(operation));
  if (!noted) noted = old_.extract(Fingerprint(operation));
  if (!noted) return {};
  const Miss& miss = noted.mapped();
  if (const auto client = clients_.find(operation.origin.client); client != clients_.end()) {
    std::erase_if(client->second.grants,
                  [&](const Grant& grant) { return grant.hash == operation.hash; });
    if (miss.at <= client->second.flushed_at) return {};
  }
  return now < miss.forget_at ? std::optional(miss) : std::nullopt;
}

bool LeaseBook::Holds(const Operation& operation, uint64_t token) const {
  for (const auto* generation : {&young_, &old_}) {
    const auto noted = generation->find(Fingerprint(operation));
    if (noted != generation->end()) return noted->second.granted && noted->second.token == token;
  }
  return false;
}

void LeaseBook::OnFlush(const Operation& operation) {
  clients_[operation.origin.client] = {.flushed_at = workshop_.loop.now()};
}

Instant LeaseBook::WaitEnd(const Operation& operation, Duration wait) {
  Client& client = clients_[operation.origin.client];
  if (std::exchange(client.draw, operation.origin.draw) != operation.origin.draw) {
    client.wait_end = workshop_.loop.now() + wait;
  }
  return client.wait_end;
}

bool LeaseBook::MayWait(const Operation& operation, Instant since) const {
  const auto client = clients_.find(operation.origin.client);
  return client == clients_.end() ||
         std::ranges::none_of(client->second.grants, [&](const Grant& grant) {
           return grant.miss.at >= since && grant.hash > operation.hash;
         });
}

std::vector<OperationPtr> LeaseBook::Leave(uint64_t client) {
  std::vector<OperationPtr> removals;
  const auto gone = clients_.extract(client);
  if (!gone) return removals;
  for (const Grant& grant : gone.mapped().grants) {
    if (workshop_.loop.now() >= grant.miss.forget_at) continue;
    removals.push_back(workshop_.operations.Make(Removal(grant.key, grant.miss.token), grant.hash));
    removals.back()->origin = {.client = client, .refills = true, .replica = grant.miss.replica};
  }
  return removals;
}

}  // namespace carpool
