// Sends the keys whose servers are down to a spare route, where they live briefly.
//
// What is written to the gutter is owed to the key's own servers as a delete. For as long as the
// gutter can still hold values from their last outage, writes to them delete from the gutter too,
// so that a second outage finds nothing old there.
#include "proxy/routes/specs.h"
#include "proxy/routing/parent_route.h"
#include "proxy/routing/requests.h"
#include "proxy/routing/route_reader.h"
#include "proxy/routing/route_walk.h"

namespace carpool {
namespace {

const Counter kGutterRequests =
    RegisterCounter({"gutter_requests", "gutter_requests_total", "Requests sent to a gutter."});

class GutterRoute final : public ParentRoute, Continuation {
 public:
  GutterRoute(RouteContext& context, Routes children, int32_t ttl_seconds, const RouteChild& gutter)
      : ParentRoute(context, std::move(children)), ttl_seconds_(ttl_seconds) {
    const RouteWalk walk(context.topology, context.topology.graph->Resolve(gutter));
    for (const RouteWalk::Place& pool : walk.pools) {
      // memcached's clock moves in whole seconds.
      aftermath_ =
          std::max(aftermath_, std::chrono::seconds(ttl_seconds + 1) +
                                   context.topology.config.pools[pool.index].upstream.deadline);
    }
  }

  void Send(Operation& operation) override {
    if (!IsRead(operation.request)) return Write(operation).Start();
    const Availability normal = normal_.AvailabilityOf(operation);
    if (!normal.up()) {
      reactor_.counters.Add(kGutterRequests);
      return gutter_.Send(operation);
    }
    if (TakeRetry(operation, normal)) operation.Then(*this);
    normal_.Send(operation);
  }

 private:
  void OnDone(Operation& operation, uint32_t /*note*/) override {
    if (!operation.worth_retrying()) return operation.Finish();
    reactor_.counters.Add(Counter::kRetries);
    reactor_.counters.Add(kGutterRequests);
    operation.Rewind();
    gutter_.Send(operation);
  }

  Coroutine Write(Operation& operation) {
    bool diverts = !normal_.AvailabilityOf(operation).up();
    if (!diverts) {
      co_await Ask(normal_, operation);
      diverts = operation.failed() && !normal_.AvailabilityOf(operation).up() &&
                (!operation.attempt.sent || IsRepeatable(operation.request));
    }
    if (diverts) {
      reactor_.counters.Add(kGutterRequests);
      const Request asked = operation.request;
      CapTtl(operation.request, ttl_seconds_, reactor_.loop.engine().UnixSeconds());
      operation.Rewind();
      co_await Ask(gutter_, operation);
      operation.request = asked;
    }
    // The delete comes second either way, so two racing writes cannot both survive.
    if (!KeepsValue(operation.request) &&
        (diverts ||
         reactor_.loop.now() - aftermath_ < normal_.AvailabilityOf(operation).up_since)) {
      const OperationPtr removal = Spawn(operation, DeleteRequest(operation.request.key));
      removal->context.token = nullptr;
      co_await Ask(diverts ? normal_ : gutter_, *removal);
    }
    operation.Finish();
  }

  Route& normal_ = *children_[0];
  Route& gutter_ = *children_[1];
  int32_t ttl_seconds_;
  Duration aftermath_{};
};

}  // namespace

RouteSpec GutterSpec(RouteChild normal, RouteChild gutter, int32_t ttl_seconds) {
  normal.roles |= role::kHiddenErrors;
  gutter.label = "while that is down, gutter";
  return {.roles = role::kSeveralHomes,
          .children = {std::move(normal), gutter},
          .redundant = true,
          .orders_deletes = true,
          .build = Builds<GutterRoute>(ttl_seconds, gutter)};
}

RouteSpec ReadGutter(RouteReader& reader) {
  int32_t ttl_seconds = PoolConfig().gutter_ttl_seconds;
  for (const Field& field : reader.Keys({"children", "ttl"})) {
    if (field.name() == "ttl") field.Check(ReadTtl(field.Text(), 1, ttl_seconds));
  }
  const std::vector<RouteChild> children = reader.Children(2, 2);
  return GutterSpec(children[0], children[1], ttl_seconds);
}

}  // namespace carpool
