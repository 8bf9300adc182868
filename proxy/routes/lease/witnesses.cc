#include "proxy/routes/lease/witnesses.h"

#include <fmt/core.h>

#include <array>

#include "balancer/hash.h"
#include "proxy/core/marks.h"
#include "proxy/routing/requests.h"
#include "proxy/routing/route_walk.h"

namespace carpool {
namespace {

// So that any two writes or readings have one in common, while another is out.
constexpr size_t kWitnesses = 3;
// Counts begin here, since memcached stops a decr at 0 and does not say that it had to.
constexpr uint64_t kNone = 1000000;

uint64_t CountIn(const OperationPtr& answer) {
  return answer ? std::max(CounterIn(*answer).value_or(kNone), kNone) - kNone : 0;
}

}  // namespace

Witnesses::Witnesses(const RouteContext& context, const std::string& pool, const Operation& about,
                     int32_t ttl_seconds)
    : reactor_(context.reactor), about_(about), ttl_seconds_(ttl_seconds) {
  Choose(context, pool);
}

// A gutter or a second replica makes up for a pool of one server. A route's other children do not,
// since one may be a shadow.
void Witnesses::Choose(const RouteContext& context, const std::string& pool) {
  const Topology& topology = context.topology;
  const RouteWalk walk(topology, *topology.graph->pools.at(pool), about_.request.key);
  const bool is_route = topology.config.pools[topology.config.PoolIndex(pool)].route != nullptr;
  for (const RouteWalk::Place& place : walk.pools) {
    const Topology::Pool& layout = topology.pools[place.index];
    const std::optional<Migration>& migration = topology.config.pools[place.index].migration;
    Candidates listed;
    for (size_t i = 0; i < layout.servers.size(); ++i) {
      if (!migration || layout.changes[i] != Migration::Change::kLeaves)
        listed.emplace_back(Hash(layout.members[i].name), context.servers[layout.servers[i]]);
    }
    TakeFirstOf(std::move(listed));
    // The old ones know of the misses from before.
    Candidates old;
    for (size_t i = 0; migration && i < layout.old_servers.size(); ++i) {
      old.emplace_back(
          Hash(PlacedAs(migration->old_servers[i], migration->old_scheme.distribution)),
          context.servers[layout.old_servers[i]]);
    }
    TakeFirstOf(std::move(old));
    if (servers_.size() >= (is_route ? 1 : 2)) return;
  }
}

// By their names, so that every proxy chooses the same.
void Witnesses::TakeFirstOf(Candidates candidates) {
  const auto score = [this](const auto& it) { return RendezvousScore(it.first, about_.hash); };
  for (size_t taken = 0; taken < kWitnesses && !candidates.empty(); ++taken) {
    Route* const first = std::ranges::max(candidates, {}, score).second;
    std::erase_if(candidates, [&](const auto& it) { return it.second == first; });
    if (first != nullptr && std::ranges::count(servers_, first) == 0) servers_.push_back(first);
  }
}

// One that is out is passed over, since it would be owed a delete for every key.
OperationPtr Witnesses::Send(WaitGroup& group, size_t server, Item item, Request request) const {
  constexpr std::array kNames = {"held", "crowd", "void"};
  const std::string key =
      fmt::format("{}{}:{}", kWitnessPrefix, kNames.at(static_cast<size_t>(item)), about_.hash);
  request.key = key;
  OperationPtr operation = reactor_.operations.Spawn(about_, request);
  operation->context = {.client = about_.context.client};
  if (!servers_[server]->Serves(*operation)) return {};
  group.Send(*servers_[server], *operation);
  return operation;
}

Witnesses::Answers Witnesses::SendToEach(WaitGroup& group, Item item,
                                         const Request& request) const {
  Answers sent;
  for (size_t i = 0; i < servers_.size(); ++i) sent.push_back(Send(group, i, item, request));
  return sent;
}

// Later leases do not renew their count, or a holder that never fills would be expected for ever.
Coroutine Witnesses::CountMiss(Item count) {
  Request increment =
      MetaRequest(Command::kMetaArithmetic, {}, count == Item::kCrowd ? "NJT" : "NJ");
  increment.initial = kNone + 1;
  increment.vivify_ttl = increment.ttl = ttl_seconds_;
  WaitGroup group;
  const Answers sent = SendToEach(group, count, increment);
  co_await group;
}

void Witnesses::ReadCounts(WaitGroup& group) {
  crowd_ = SendToEach(group, Item::kCrowd, {.command = Command::kGet});
  held_ = SendToEach(group, Item::kHeld, {.command = Command::kGets});
}

Coroutine Witnesses::Read() {
  WaitGroup group;
  ReadCounts(group);
  void_ = SendToEach(group, Item::kVoid, {.command = Command::kGets});
  co_await group;
}

Coroutine Witnesses::VoidAnyFills() {
  if (!ExpectFills()) co_return;
  WaitGroup group;
  const Answers sent =
      SendToEach(group, Item::kVoid, {.command = Command::kSet, .ttl = ttl_seconds_});
  co_await group;
}

// The holder's is taken to come last. So its placeholder keeps readers waiting until every outdated
// fill is in, and one that never comes is in the count that expires first.
Coroutine Witnesses::CountFill() {
  WaitGroup group;
  Answers of_crowd(servers_.size());
  for (size_t i = 0; i < servers_.size(); ++i) {
    if (CountIn(crowd_[i]) > 0)
      of_crowd[i] = Send(group, i, Item::kCrowd, {.command = Command::kDecr});
  }
  co_await group;
  Answers sent;
  for (size_t i = 0; i < servers_.size(); ++i) {
    if (of_crowd[i] && CounterIn(*of_crowd[i]) >= kNone) continue;
    // Other fills have been quicker.
    if (of_crowd[i]) sent.push_back(Send(group, i, Item::kCrowd, {.command = Command::kIncr}));
    if (CountIn(held_[i]) == 0) continue;
    // The next lease then has a whole TTL.
    if (CountIn(held_[i]) == 1) sent.push_back(RemoveUnchanged(group, i, Item::kHeld, *held_[i]));
    sent.push_back(Send(group, i, Item::kHeld, {.command = Command::kDecr}));
  }
  co_await group;
  if (AreVoid()) co_await EndVoidIfAllAreIn();
}

// The counts are read after the mark, so they include every fill that it is about.
Coroutine Witnesses::EndVoidIfAllAreIn() {
  WaitGroup group;
  ReadCounts(group);
  co_await group;
  if (ExpectFills()) co_return;
  Answers sent;
  for (size_t i = 0; i < servers_.size(); ++i) {
    if (void_[i] && void_[i]->ok())
      sent.push_back(RemoveUnchanged(group, i, Item::kVoid, *void_[i]));
  }
  co_await group;
}

OperationPtr Witnesses::RemoveUnchanged(WaitGroup& group, size_t server, Item item,
                                        const Operation& read) const {
  return Send(group, server, item, DeleteIfCas({}, read.outcome.cas));
}

bool Witnesses::ExpectHolder() const { return std::ranges::any_of(held_, CountIn); }

bool Witnesses::ExpectCrowd() const { return std::ranges::any_of(crowd_, CountIn); }

bool Witnesses::AreVoid() const {
  return ExpectFills() && std::ranges::any_of(void_, [](const auto& it) { return it && it->ok(); });
}

}  // namespace carpool
