// What a delete means beyond its own pool: it is broadcast to other clusters, and it sets or clears
// the key's remote marker. Everything else passes through.
//
// A broadcast is an owed delete like any other, so the control thread batches it, stores it and
// retries it. The client waits only until it is recorded.
#include "proxy/routes/specs.h"
#include "proxy/routing/parent_route.h"
#include "proxy/routing/route_walk.h"

namespace carpool {
namespace {

const Counter kBroadcastDeletes = RegisterCounter(
    {"broadcast_deletes", "broadcast_deletes_total", "Deletes taken on for other clusters."});

// Its second child, if it has one, takes the markers.
class RegionRoute final : public ParentRoute {
 public:
  RegionRoute(RouteContext& context, Routes children, RouteConfig config)
      : ParentRoute(context, std::move(children)), config_(std::move(config)) {}

  void Send(Operation& operation) override {
    const Command command = operation.request.command;
    const bool deletes = command == Command::kDelete || command == Command::kMetaDelete;
    if (!deletes || operation.context.purpose != Purpose::kClient ||
        operation.request.source == Source::kBroadcast) {
      return Forward(*children_[0], operation);
    }
    Invalidate(operation).Start();
  }

  bool GrantsLeases(const Operation& operation) const override {
    return children_[0]->GrantsLeases(operation);
  }

 private:
  Coroutine Invalidate(Operation& operation) {
    const bool replicated = operation.request.source == Source::kReplication;
    // Before the delete, so that whoever misses finds it.
    if (config_.mark_deletes && !replicated) co_await ChangeMarker(operation, /*sets=*/true);
    co_await Broadcast(operation);
    co_await Ask(*children_[0], operation);
    if (children_.size() > 1 && replicated) co_await ChangeMarker(operation, /*sets=*/false);
    operation.Finish();
  }

  Coroutine Broadcast(const Operation& operation) {
    const Topology& topology = context_.topology;
    std::vector<OperationPtr> deletes;
    WaitGroup group;
    for (const std::string& pool : config_.broadcast) {
      const RouteWalk walk(topology, *topology.graph->pools.at(pool), operation.request.key);
      for (const RouteWalk::Place& server : walk.servers) {
        group.Expect(*deletes.emplace_back(Spawn(operation, operation.request)));
        context_.state.unconfirmed.Owe(
            {.server = topology.servers[server.index].id, .broadcast = true}, *deletes.back());
      }
    }
    reactor_.counters.Add(kBroadcastDeletes, deletes.size());
    co_await group;
  }

  Coroutine ChangeMarker(const Operation& operation, bool sets) {
    const std::string key = MarkerKey(operation.request.key);
    Request request = sets ? MetaRequest(Command::kMetaSet, key) : DeleteRequest(key);
    if (sets) request.value_bytes = kMarkerValue.size();
    const OperationPtr change = Spawn(operation, request);
    if (sets) change->data.Append(kMarkerValue);
    co_await Ask(*children_[1], *change);
  }

  RouteConfig config_;
};

}  // namespace

RouteSpec RegionSpec(RouteChild next, const RouteConfig& config) {
  RouteSpec spec{.children = {std::move(next)},
                 .build = Builds<RegionRoute>(config),
                 .walk = [](RouteWalk& walk, const RouteSpec& self) {
                   for (const RouteChild& child : self.children) {
                     if (child.roles != role::kMarkers) walk.Visit(child);
                   }
                 }};
  if (!config.markers.empty())
    spec.children.push_back({.route = Share(MarkerSpec(config)), .roles = role::kMarkers});
  for (const std::string& pool : config.broadcast) {
    spec.children.push_back({.pool = pool,
                             .roles = role::kBroadcasts | role::kHiddenErrors,
                             .label = "deletes also go to pool"});
  }
  return spec;
}

}  // namespace carpool
