// Places a sharded pool's keys among the servers that are not ejected.
//
// A value that is stored away from its key's home lives briefly. A write goes to where the key is
// now, and then deletes it from its home and from wherever else a recent ejection put it. So
// neither a returning server nor a second ejection brings back an old value. When no ejection is
// recent, requests cost what they do in any sharded pool.
#include "balancer/hash.h"
#include "proxy/routes/shard_route.h"
#include "proxy/routes/specs.h"
#include "proxy/routing/requests.h"
#include "proxy/routing/route_walk.h"

namespace carpool {
namespace {

class EjectRoute final : public ShardRoute {
 public:
  EjectRoute(RouteContext& context, Routes servers, const std::string& pool, int32_t ttl_seconds)
      : ShardRoute(context, std::move(servers), nullptr),
        pool_(context.topology.PoolNamed(pool)),
        ttl_seconds_(ttl_seconds) {
    Refresh();
  }

  void Observe(const RoutingTable& table) override {
    std::vector<EjectionState::MemberHealth> members;
    members.reserve(pool_.servers.size());
    for (const size_t server : pool_.servers)
      members.push_back({table.servers[server].up, table.servers[server].outages});
    pool_.ejections->Observe(members, reactor_.loop.now());
    Refresh();
  }

  // A key that has moved was without a server until then.
  Availability AvailabilityOf(const Operation& operation) const override {
    Availability now = ShardRoute::AvailabilityOf(operation);
    now.up_since = std::max(now.up_since, moved_at_);
    now.any_out |= view_ != nullptr && !view_->detours.empty();
    return now;
  }

  void Send(Operation& operation) override {
    Refresh();
    if (IsRead(operation.request)) return ShardRoute::Send(operation);
    if (!view_->detours.empty()) return Write(operation).Start();
    operation.Then(*this);
    ShardRoute::Send(operation);
  }

 private:
  void Refresh() {
    const Instant now = reactor_.loop.now();
    if (view_ != nullptr && now >= view_->review_at) pool_.ejections->Review(now);
    if (auto view = pool_.ejections->Poll(view_version_)) {
      view_ = std::move(view);
      if (std::exchange(placement_, view_->current) != view_->current) moved_at_ = now;
    }
  }

  // A server may have been ejected while a write was on its way home.
  void OnDone(Operation& operation, uint32_t note) override {
    if (IsRead(operation.request)) return ShardRoute::OnDone(operation, note);
    Refresh();
    if (view_->detours.empty()) return operation.Finish();
    Conclude(operation, Under(*pool_.placement, operation)).Start();
  }

  Coroutine Write(Operation& operation) {
    Route& server = Home(operation);
    const Request asked = operation.request;
    if (&server != &Under(*pool_.placement, operation))
      CapTtl(operation.request, ttl_seconds_, reactor_.loop.engine().UnixSeconds());
    co_await Ask(server, operation);
    operation.request = asked;
    Refresh();
    co_await Conclude(operation, server);
  }

  // The deletes come after the write, so two racing writes cannot both survive.
  Coroutine Conclude(Operation& operation, Route& written) {
    Routes reached = {&written};
    std::vector<OperationPtr> deletes;
    WaitGroup group;
    auto placements = view_->detours;
    placements.push_back(pool_.placement);
    for (const auto& placement : placements) {
      Route& server = Under(*placement, operation);
      if (KeepsValue(operation.request) || std::ranges::count(reached, &server) > 0) continue;
      reached.push_back(&server);
      group.Send(server,
                 *deletes.emplace_back(Spawn(operation, DeleteRequest(operation.request.key))));
    }
    co_await group;
    operation.Finish();
  }

  const Topology::Pool& pool_;
  int32_t ttl_seconds_;
  std::shared_ptr<const EjectionState::View> view_;
  uint64_t view_version_ = 0;
  Instant moved_at_;
};

}  // namespace

RouteSpec EjectSpec(const PoolConfig& pool) {
  RouteSpec spec = ShardSpec(pool);
  spec.roles = role::kSeveralHomes | role::kHiddenErrors;
  spec.redundant = spec.orders_deletes = true;
  spec.build = Builds<EjectRoute>(pool.name, pool.eject_ttl_seconds);
  spec.walk = [walk_home = spec.walk](RouteWalk& walk, const RouteSpec& self) {
    walk_home(walk, self);
    const Topology::Pool& shards = walk.topology.PoolNamed(self.pool);
    uint64_t version = 0;
    const size_t now = shards.ejections->Poll(version)->current->Pick(walk.key(), Hash(walk.key()));
    if (shards.servers[now] != walk.servers.back().index)
      walk.VisitServer(shards.servers[now], "but for now, because of an ejection, ");
  };
  return spec;
}

}  // namespace carpool
