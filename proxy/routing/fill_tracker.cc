#include "proxy/routing/fill_tracker.h"

#include <algorithm>
#include <utility>

#include "balancer/hash.h"
#include "proxy/routing/requests.h"
#include "proxy/runtime/record.h"

namespace carpool {
namespace {

constexpr size_t kMissesPerGeneration = 200'000;
constexpr size_t kGrantsPerClient = 32;

uint64_t Fingerprint(uint64_t client, uint64_t hash, uint64_t owner) {
  return CombineHashes(hash, client) ^ owner;
}

uint64_t Fingerprint(const Operation& operation, uint64_t owner) {
  return Fingerprint(operation.context.client, operation.hash, owner);
}

}  // namespace

void FillTracker::Note(const Operation& operation, const Miss& miss, uint64_t owner) {
  Take(operation, owner);
  Remember({operation.context.client, operation.hash, owner, miss});
  if (!miss.granted) return;
  std::vector<Grant>& grants = clients_[operation.context.client].grants;
  if (grants.size() == kGrantsPerClient) grants.erase(grants.begin());
  grants.push_back(
      {std::string(operation.request.key), operation.hash, miss.cas, miss.at, miss.forget_at});
}

void FillTracker::Remember(const NotedMiss& noted) {
  if (young_.size() >= kMissesPerGeneration) old_ = std::exchange(young_, {});
  const uint64_t fingerprint = Fingerprint(noted.client, noted.hash, noted.owner);
  young_[fingerprint] = noted;
  all_forgotten_at_ = std::max(all_forgotten_at_, noted.miss.forget_at);
  if (by_client_) (*by_client_)[noted.client].push_back(fingerprint);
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
  const Miss& miss = noted.mapped().miss;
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
    if (noted != generation->end())
      return noted->second.miss.granted && noted->second.miss.cas == cas;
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

std::string FillTracker::Export(uint64_t client) {
  if (!by_client_) {
    auto& index = by_client_.emplace();
    for (const auto* generation : {&young_, &old_}) {
      for (const auto& [fingerprint, noted] : *generation)
        index[noted.client].push_back(fingerprint);
    }
  }
  const Instant flushed_at = clients_[client].flushed_at;
  RecordWriter all;
  for (const uint64_t fingerprint : (*by_client_)[client]) {
    auto noted = young_.extract(fingerprint);
    if (!noted) noted = old_.extract(fingerprint);
    if (!noted || noted.mapped().miss.at <= flushed_at) continue;
    const Miss& miss = noted.mapped().miss;
    RecordWriter token;
    for (const auto& [place, cas] : miss.token.parts_) token.Add(place).Add(cas);
    RecordWriter record;
    record.Add(noted.mapped().hash).Add(noted.mapped().owner).Add(miss.cas).Add(token.bytes());
    for (const bool flag :
         {miss.token.any_replica, miss.token.after_miss, miss.granted, miss.unfilled, miss.lost})
      record.Add(flag ? 1 : 0);
    // Processes share the steady clock.
    for (const Instant time : {miss.at, miss.forget_at})
      record.Add(time.time_since_epoch().count());
    all.Add(record.bytes());
  }
  return all.bytes();
}

void FillTracker::Import(uint64_t client, std::string_view misses) {
  for (RecordReader all(misses); !all.empty();) {
    RecordReader record(all.Text());
    NotedMiss noted{client, record.Number(), record.Number(), {.cas = record.Number()}};
    Miss& miss = noted.miss;
    for (RecordReader token(record.Text()); !token.empty();) {
      const uint64_t place = token.Number();
      miss.token.Add(place, token.Number());
    }
    for (bool* flag : {&miss.token.any_replica, &miss.token.after_miss, &miss.granted,
                       &miss.unfilled, &miss.lost})
      *flag = record.Number() != 0;
    for (Instant* time : {&miss.at, &miss.forget_at}) *time = Instant(Duration(record.Number()));
    Remember(noted);
  }
}

}  // namespace carpool
