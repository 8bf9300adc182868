#include "proxy/routes/lease/witnesses.h"

#include <fmt/core.h>

#include "balancer/hash.h"
#include "proxy/routing/requests.h"
#include "proxy/routing/route_walk.h"

namespace carpool {
namespace {

constexpr size_t kWitnesses = 2;
// What a delete adds to the count. A miss adds 1.
constexpr uint64_t kDeleteStep = uint64_t{1} << 32;

uint64_t CountIn(const OperationPtr& answer) { return CounterIn(*answer).value_or(0); }

}  // namespace

Witnesses::Witnesses(const RouteContext& context, const std::string& pool, const Operation& about)
    : reactor_(context.reactor), about_(about), key_(fmt::format("carpool:lease:{}", about.hash)) {
  Choose(context, pool);
}

// By their names, so that every proxy chooses the same. A gutter or a second replica makes up for a
// pool of one server. A route's other children do not, since one may be a shadow.
void Witnesses::Choose(const RouteContext& context, const std::string& pool) {
  const Topology& topology = context.topology;
  const RouteWalk walk(topology, *topology.graph->pools.at(pool), about_.request.key);
  const bool is_route = topology.config.pools[topology.config.PoolIndex(pool)].route != nullptr;
  for (const RouteWalk::Place& place : walk.pools) {
    const Topology::Pool& layout = topology.pools[place.index];
    std::vector<std::pair<uint64_t, Route*>> ranked;
    ranked.reserve(layout.servers.size());
    for (size_t i = 0; i < layout.servers.size(); ++i) {
      ranked.emplace_back(RendezvousScore(Hash(layout.members[i].name), about_.hash),
                          context.servers[layout.servers[i]]);
    }
    while (!ranked.empty() && servers_.size() < kWitnesses) {
      Route* const first = std::ranges::max(ranked).second;
      std::erase_if(ranked, [&](const auto& it) { return it.second == first; });
      if (first != nullptr) servers_.push_back(first);
    }
    if (is_route && !servers_.empty()) return;
  }
}

// One that is out is passed over, since it would be owed a delete for every key.
void Witnesses::SendToEach(WaitGroup& group, const Request& request) {
  sent_.clear();
  for (Route* server : servers_) {
    OperationPtr operation = reactor_.operations.Spawn(about_, request);
    operation->context = {.client = about_.context.client};
    if (server->Serves(*operation)) group.Send(*server, *sent_.emplace_back(std::move(operation)));
  }
}

Coroutine Witnesses::CountMiss(int32_t ttl_seconds) {
  Request count = MetaRequest(Command::kMetaArithmetic, key_, "NJv");
  count.vivify_ttl = ttl_seconds;
  count.initial = 1;
  WaitGroup group;
  SendToEach(group, count);
  co_await group;
  // A void count must expire however busy the readers are.
  if (misses() < 2 || saw_delete()) co_return;
  SendToEach(group, {.command = Command::kTouch, .key = key_, .ttl = ttl_seconds});
  co_await group;
}

void Witnesses::CountDelete(WaitGroup& group) {
  SendToEach(group, {.command = Command::kIncr, .key = key_, .delta = kDeleteStep});
}

void Witnesses::Read(WaitGroup& group) { SendToEach(group, {.key = key_}); }

Coroutine Witnesses::ForgetLoneMiss() {
  if (misses() != 1) co_return;
  WaitGroup group;
  SendToEach(group, DeleteRequest(key_));
  co_await group;
}

uint64_t Witnesses::misses() const {
  uint64_t most = 0;
  for (const OperationPtr& answer : sent_) most = std::max(most, CountIn(answer) % kDeleteStep);
  return most;
}

bool Witnesses::saw_delete() const {
  return std::ranges::any_of(sent_, [](const auto& it) { return CountIn(it) >= kDeleteStep; });
}

}  // namespace carpool
