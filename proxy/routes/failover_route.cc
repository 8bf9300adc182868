// Uses the first child that can answer, in the order listed.
//
// A read that fails is tried once on the next. A write is decided by the first, and deletes the key
// from all the others, so none has an old value when its turn comes. A child that was passed over
// is owed that delete.
#include "proxy/routes/replica/replicated_write.h"
#include "proxy/routing/parent_route.h"
#include "proxy/routing/route_reader.h"

namespace carpool {
namespace {

const Counter kFailovers = RegisterCounter(
    {"failovers", "failovers_total", "Reads that a failover route sent past its first child."});

class FailoverRoute final : public ParentRoute, Continuation {
 public:
  using ParentRoute::ParentRoute;

  void Send(Operation& operation) override {
    if (!IsRead(operation.request)) {
      return WriteToReplicas(reactor_, operation, {children_.begin(), children_.end()},
                             {.policy = WritePolicy::kCacheAside})
          .Start();
    }
    // With none to serve it, the first knows whether that makes it an error or a miss.
    const uint32_t child = NextServing(operation, 0) % children_.size();
    if (NextServing(operation, child + 1) < children_.size() &&
        TakeRetry(operation, children_[child]->AvailabilityOf(operation))) {
      operation.Then(*this, child);
    }
    Read(operation, child);
  }

 private:
  void OnDone(Operation& operation, uint32_t failed_child) override {
    const uint32_t next = NextServing(operation, failed_child + 1);
    if (!operation.worth_retrying() || next == children_.size()) return operation.Finish();
    reactor_.counters.Add(Counter::kRetries);
    operation.Rewind();
    Read(operation, next);
  }

  void Read(Operation& operation, uint32_t child) {
    if (child != 0) reactor_.counters.Add(kFailovers);
    children_[child]->Send(operation);
  }

  uint32_t NextServing(const Operation& operation, uint32_t child) const {
    while (child < children_.size() && !children_[child]->Serves(operation)) ++child;
    return child;
  }
};

}  // namespace

RouteSpec ReadFailover(RouteReader& reader) {
  reader.Keys({"children"});
  return {.summary =
              "failover; the first that is up takes the key, and writes delete it from the others",
          .roles = role::kSeveralHomes | role::kHiddenErrors,
          .children = reader.Children(2),
          .redundant = true,
          .orders_deletes = true,
          .build = Builds<FailoverRoute>()};
}

}  // namespace carpool
