// Several homes for every key. A read goes to one of them by weight, and once to another if that
// fails. Whatever depends on one server's state goes to the key's primary: its first live replica,
// in an order that all proxies agree on. replicated_write.h has the writes.
#include <numeric>
#include <span>

#include "balancer/hash.h"
#include "proxy/routes/lease/placeholders.h"
#include "proxy/routes/replica/replicated_write.h"
#include "proxy/routes/specs.h"
#include "proxy/routing/route_walk.h"

namespace carpool {
namespace {

constexpr uint32_t kNoReplica = 0xffff;
// Beside the replica's index in a note.
constexpr uint32_t kMayRetry = 1U << 31;
constexpr uint32_t kRedirected = 1U << 30;
// With cache_aside, a set that comes later than this after a miss is no fill.
constexpr Duration kFillTime = std::chrono::seconds(10);

double Fraction(uint32_t draw) { return draw * 0x1p-32; }

class ReplicaRoute final : public ParentRoute, Continuation {
 public:
  ReplicaRoute(RouteContext& context, Routes replicas, const std::string& pool, WritePolicy policy)
      : ParentRoute(context, std::move(replicas)),
        pool_(context.topology.config.PoolIndex(pool)),
        owner_(Hash(pool)),
        cache_aside_(policy == WritePolicy::kCacheAside) {}

  void Observe(const RoutingTable& table) override {
    shares_ = table.shares[pool_];
    lacks_cas_ = std::ranges::any_of(table.topology->pools[pool_].all_servers, [&](size_t server) {
      return !table.servers[server].traits.has_cas;
    });
  }

  void Send(Operation& operation) override {
    const Request& request = operation.request;
    if (cache_aside_ && operation.context.token != nullptr) {
      Route* granter = ReplicaIn(*operation.context.token);
      if (granter != nullptr && granter->Serves(operation)) return granter->Send(operation);
    }
    if (IsRead(request) || (cache_aside_ && KeepsValue(request) && !NeedsFirstReplica(operation))) {
      const uint32_t replica = Pick(operation, kNoReplica);
      // With none to serve it, any replica knows whether that makes it an error or a miss.
      return Read(operation, replica == kNoReplica ? 0 : replica,
                  std::exchange(operation.context.may_retry, false) ? kMayRetry : 0);
    }
    const auto miss = cache_aside_ ? context_.state.fills.Take(operation, owner_) : std::nullopt;
    Route* missed = miss ? ReplicaIn(miss->token) : nullptr;
    if (missed != nullptr && operation.is_clients() && IsStore(request.command) &&
        IsUnconditional(request)) {
      return Fill(operation, *missed, miss->lost).Start();
    }
    Write(operation);
  }

 private:
  Route* ReplicaIn(const FillToken& token) const {
    const auto found = std::ranges::find_if(
        children_, [&](const Route* it) { return token.Find(it->name_hash).has_value(); });
    return found == children_.end() ? nullptr : *found;
  }

  // A cas value is good on one server only, and a client's must bring it to the same one.
  // Without cas values, only the first replica is sure to have a key that has been changed in
  // place.
  bool NeedsFirstReplica(const Operation& operation) const {
    const Request& request = operation.request;
    if (lacks_cas_ && !cache_aside_) return true;
    const FillToken* token = operation.context.token;
    if (request.command == Command::kGet ||
        (cache_aside_ && token != nullptr && token->any_replica))
      return false;
    return request.command != Command::kMetaGet || request.meta.HasAny("cC");
  }

  void Read(Operation& operation, uint32_t replica, uint32_t flags) {
    operation.Then(*this, replica | flags);
    children_[replica]->Send(operation);
  }

  void OnDone(Operation& operation, uint32_t note) override {
    const uint32_t replica = note & kNoReplica;
    if (operation.worth_retrying() && (note & kMayRetry) != 0) {
      uint32_t other = Pick(operation, replica);
      if (other == kNoReplica) other = Pick(operation, kNoReplica);
      if (other != kNoReplica) {
        reactor_.counters.Add(Counter::kRetries);
        operation.Rewind();
        return Read(operation, other, 0);
      }
    }
    // Each replica would tell one client to recache a stale item.
    if (operation.outcome.meta.Has('X') && !cache_aside_ && (note & kRedirected) == 0) {
      const uint32_t first = PickFirst(operation, kNoReplica);
      if (first != replica && first != kNoReplica) {
        operation.Rewind();
        return Read(operation, first, kRedirected);
      }
    }
    if (cache_aside_) NoteMiss(operation, *children_[replica]);
    operation.Finish();
  }

  // So that the fill can go back to the replica that missed.
  void NoteMiss(const Operation& read, const Route& replica) {
    if (read.context.token != nullptr && read.request.meta.Has('N'))
      read.context.token->Add(replica.name_hash);
    const bool missed = read.outcome.status == Status::kMiss ||
                        (read.outcome.meta.HasAny("WZ") && read.body.empty());
    if (!missed || !read.is_clients()) {
      // A set after a hit is an update, whatever missed before.
      context_.state.fills.Take(read, owner_);
      return;
    }
    FillTracker::Miss miss{.lost = read.attempt.lost,
                           .at = reactor_.loop.now(),
                           .forget_at = reactor_.loop.now() + kFillTime};
    miss.token.Add(replica.name_hash);
    context_.state.fills.Note(read, miss, owner_);
  }

  // A replica that serves the key and is not `avoided`, or kNoReplica.
  uint32_t Pick(const Operation& operation, uint32_t avoided) const {
    if (NeedsFirstReplica(operation)) return PickFirst(operation, avoided);
    // The same draw picks the same replica for all keys of a get.
    double point = Fraction(operation.context.draw);
    uint32_t drawn = 0;
    for (const double share : std::span(shares_).first(shares_.size() - 1)) {
      point -= share;
      drawn += static_cast<uint32_t>(point >= 0);
    }
    if (drawn != avoided && children_[drawn]->Serves(operation)) return drawn;
    return PickByShare(operation, avoided);
  }

  uint32_t PickFirst(const Operation& operation, uint32_t avoided) const {
    uint32_t first = kNoReplica;
    uint64_t highest = 0;
    for (uint32_t i = 0; i < children_.size(); ++i) {
      const uint64_t score = RendezvousScore(children_[i]->name_hash, operation.hash);
      if (i == avoided || score < highest || !children_[i]->Serves(operation)) continue;
      first = i;
      highest = score;
    }
    return first;
  }

  // Each candidate in turn takes the pick from those before it in proportion to its share.
  uint32_t PickByShare(const Operation& operation, uint32_t avoided) const {
    uint32_t picked = kNoReplica;
    double total = 0;
    for (uint32_t i = 0; i < children_.size(); ++i) {
      if (i == avoided || !children_[i]->Serves(operation)) continue;
      total += shares_[i];
      const double point =
          Fraction(static_cast<uint32_t>(CombineHashes(operation.context.draw, i)));
      if (picked == kNoReplica || point * total < shares_[i]) picked = i;
    }
    return picked;
  }

  void Write(Operation& operation) {
    Replicas ranked(children_.begin(), children_.end());
    std::ranges::sort(ranked, std::greater(), [&](const Route* replica) {
      return RendezvousScore(replica->name_hash, operation.hash);
    });
    WriteToReplicas(reactor_, operation, std::move(ranked),
                    {cache_aside_ ? WritePolicy::kCacheAside : WritePolicy::kAll, !cache_aside_})
        .Start();
  }

  Coroutine Fill(Operation& operation, Route& replica, bool lost) {
    if (lost) {
      co_await RefuseFill(reactor_, replica, operation, /*late=*/false);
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

  size_t pool_;
  uint64_t owner_;  // of its misses
  bool cache_aside_;
  bool lacks_cas_ = false;
  std::vector<double> shares_ = std::vector<double>(children_.size());
};

void WalkReplicas(RouteWalk& walk, const RouteSpec& self) {
  const size_t index = walk.topology.config.PoolIndex(self.pool);
  const Topology::Pool& pool = walk.topology.pools[index];
  const size_t servers = pool.servers.size();
  std::vector<size_t> ranked(servers + self.children.size());
  std::iota(ranked.begin(), ranked.end(), 0);
  std::ranges::sort(ranked, std::greater(), [&](size_t i) {
    return RendezvousScore(
        Hash(i < servers ? pool.members[i].name : self.children[i - servers].pool),
        Hash(walk.key()));
  });
  for (const size_t i : ranked) {
    const std::string share = walk.live == nullptr ? ""
                                                   : fmt::format("{:.1f}% of reads to ",
                                                                 100 * walk.live->shares[index][i]);
    i < servers ? walk.VisitServer(pool.servers[i], share)
                : walk.Visit(self.children[i - servers], share);
  }
}

}  // namespace

RouteSpec ReplicaSpec(const PoolConfig& pool) {
  RouteSpec spec{
      .summary =
          "replicated; a get goes to any replica by share, and the first that is up decides writes",
      .pool = pool.name,
      .roles = role::kSeveralHomes | role::kHiddenErrors | role::kReplica,
      .redundant = true,
      .build = Builds<ReplicaRoute>(pool.name, pool.writes),
      .walk = WalkReplicas};
  for (const std::string& name : pool.replica_pools) spec.children.push_back({name});
  return spec;
}

}  // namespace carpool
