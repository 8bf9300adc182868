// Refuses the keys that other proxies are moving to or from a server which this one cannot use.
// Its writes would miss that server, and their copy would bring the old values back.
#include "proxy/routes/specs.h"
#include "proxy/routing/parent_route.h"

namespace carpool {
namespace {

class LeftOutRoute final : public ParentRoute {
 public:
  LeftOutRoute(RouteContext& context, Routes children, const std::string& pool)
      : ParentRoute(context, std::move(children)),
        pool_(context.topology.config.pools[context.topology.config.PoolIndex(pool)]) {}

  void Send(Operation& operation) override {
    // The replicas that it knows have every key.
    const bool harmless = pool_.replicated && KeepsValue(operation.request);
    if (!harmless && pool_.moves_elsewhere(operation.request.key, operation.hash))
      return operation.Fail(Failure::kUnavailable);
    children_[0]->Send(operation);
  }

 private:
  const PoolConfig& pool_;
};

}  // namespace

RouteSpec LeftOutSpec(RouteChild next, const PoolConfig& pool) {
  return {.summary = "refuses the keys that other proxies are moving",
          .children = {std::move(next)},
          .build = Builds<LeftOutRoute>(pool.name)};
}

}  // namespace carpool
