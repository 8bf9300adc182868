// For the keys that other proxies keep on a server which this one cannot use. Its writes miss that
// server, and a copy from there would bring the old values back. So while the others move those
// keys it refuses them, and each write is owed as a delete, for when nothing is copied any more.
// Until they begin, which they may never do, it only reports its writes.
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
    if (!pool_.elsewhere.differs(operation.request.key, operation.hash))
      return children_[0]->Send(operation);
    const bool outdates = !KeepsValue(operation.request) && !IsAdd(operation.request);
    if (outdates && context_.state.unconfirmed.Defer(pool_, operation)) return;
    if (pool_.elsewhere.refused) return operation.Fail(Failure::kUnavailable);
    children_[0]->Send(operation);
  }

 private:
  const PoolConfig& pool_;
};

}  // namespace

RouteSpec LeftOutSpec(RouteChild next, const PoolConfig& pool) {
  return {.summary = pool.elsewhere.refused
                         ? "refuses the keys that other proxies are moving"
                         : "notes writes to keys that other proxies keep elsewhere",
          .children = {std::move(next)},
          .defers_for = pool.name,
          .build = Builds<LeftOutRoute>(pool.name)};
}

}  // namespace carpool
