// Refuses the keys that other proxies are moving to or from a server which this one cannot use.
// Its writes would miss that server, and their copy would bring the old values back. So each is
// owed as a delete, for when nothing is copied any more.
#include "proxy/routes/specs.h"
#include "proxy/routing/parent_route.h"
#include "proxy/routing/requests.h"

namespace carpool {
namespace {

class LeftOutRoute final : public ParentRoute {
 public:
  LeftOutRoute(RouteContext& context, Routes children, const std::string& pool)
      : ParentRoute(context, std::move(children)),
        pool_(context.topology.config.pools[context.topology.config.PoolIndex(pool)]) {}

  void Send(Operation& operation) override {
    if (!pool_.moves_elsewhere(operation.request.key, operation.hash))
      return children_[0]->Send(operation);
    if (KeepsValue(operation.request) || IsAdd(operation.request))
      return operation.Fail(Failure::kUnavailable);
    context_.state.unconfirmed.Defer(pool_.name, operation);
  }

 private:
  const PoolConfig& pool_;
};

}  // namespace

RouteSpec LeftOutSpec(RouteChild next, const PoolConfig& pool) {
  return {.summary = "refuses the keys that other proxies are moving",
          .children = {std::move(next)},
          .defers_for = pool.name,
          .build = Builds<LeftOutRoute>(pool.name)};
}

}  // namespace carpool
