// Repeats the requests for a fraction of the keys on a second child, and counts where the two
// differ.
//
// The copy leaves only when the real request is done, and nothing waits for it. A shadow that falls
// behind is sent nothing more until it has caught up.
#include <fmt/core.h>

#include "balancer/spooky_hash.h"
#include "proxy/routing/commands.h"
#include "proxy/routing/parent_route.h"
#include "proxy/routing/route_reader.h"
#include "proxy/routing/route_walk.h"
#include "proxy/routing/routing_key.h"

namespace carpool {
namespace {

const Counter kShadowRequests =
    RegisterCounter({"shadow_requests", "shadow_requests_total", "Requests repeated on a shadow."});
const Counter kShadowMismatches = RegisterCounter(
    {"shadow_mismatches", "shadow_mismatches_total", "Those with another result, value or flags."});
const Counter kShadowErrors = RegisterCounter(
    {"shadow_errors", "shadow_errors_total", "Those that failed, or that there was no room for."});

// Of one route in one reactor.
constexpr size_t kMaxShadowBytes = size_t{4} << 20;

struct KeyRange {
  bool Has(std::string_view key) const {
    const double place = SpookyHash32(RoutingKey(key), 0) * 0x1p-32;
    return from <= place && place < to;
  }

  double from = 0;
  double to = 1;
};

class ShadowRoute final : public ParentRoute, Continuation {
 public:
  ShadowRoute(RouteContext& context, Routes children, KeyRange keys)
      : ParentRoute(context, std::move(children)), keys_(keys) {}

  void Send(Operation& operation) override {
    if (keys_.Has(operation.request.key)) operation.Then(*this);
    Forward(*children_[0], operation);
  }
  Availability AvailabilityOf(const Operation& operation) const override {
    return children_[0]->AvailabilityOf(operation);
  }

 private:
  void OnDone(Operation& real, uint32_t /*note*/) override {
    if (real.failed() && KeepsValue(real.request)) return real.Finish();
    reactor_.counters.Add(kShadowRequests);
    if (held_bytes_ < kMaxShadowBytes && context_.MayDetach()) {
      context_.Detach(Repeat(real)).Start();
    } else {
      reactor_.counters.Add(kShadowErrors);
    }
    real.Finish();
  }

  // `real` is gone after the first suspension.
  Coroutine Repeat(const Operation& real) {
    Request request = real.request;
    // A cas value means nothing to the shadow, which is told what came of the swap.
    if (AsMeta(request).meta.Has('C') && !real.failed()) {
      if (!real.ok()) co_return;
      request = AsMeta(request);
      request.meta = request.meta.Without("C");
    }
    if (real.failed()) request = DeleteRequest(request.key);
    const OperationPtr expected = Spawn(real, request);
    expected->TakeOutcome(real);
    const OperationPtr copy = Spawn(real, request, real.failed() ? nullptr : &real.data);
    // One class, so that one key's copies keep their order.
    copy->context = {.client = real.context.client, .draw = real.context.draw, .may_retry = false};
    const size_t bytes = 2 * sizeof(Operation) + real.data.size() + 2 * real.body.size();
    held_bytes_ += bytes;
    co_await Ask(*children_[1], *copy);
    held_bytes_ -= bytes;
    if (copy->failed()) {
      reactor_.counters.Add(kShadowErrors);
    } else if (!expected->failed() && Differ(*expected, *copy)) {
      reactor_.counters.Add(kShadowMismatches);
    }
  }

  static bool Differ(const Operation& one, const Operation& other) {
    if (one.outcome.status != other.outcome.status) return true;
    return one.ok() && one.request.command != Command::kMetaDebug &&
           (one.outcome.flags != other.outcome.flags ||
            one.body.ToString() != other.body.ToString());
  }

  KeyRange keys_;
  size_t held_bytes_ = 0;
};

}  // namespace

RouteSpec ReadShadow(RouteReader& reader) {
  const std::vector<Field> fields = reader.Keys({"children", "fraction"});
  KeyRange keys;
  if (const Field* fraction = Find(fields, "fraction")) {
    const std::vector<Field> ends = fraction->Items();
    if (ends.size() > 2) fraction->Reject("expected a number, or the two ends of a range");
    if (ends.size() == 2) ends[0].Check(ReadNumber(ends[0].Text(), 0, 1, keys.from));
    ends.back().Check(ReadNumber(ends.back().Text(), keys.from, 1, keys.to));
  }
  std::vector<RouteChild> children = reader.Children(2, 2);
  children[1].label = "shadow";
  // As with markers, flush_all leaves it out, and so neither waits for it nor fails with it.
  children[1].roles |= role::kMarkers;
  return {.summary = fmt::format("{:g}% of the keys have a shadow", 100 * (keys.to - keys.from)),
          .children = children,
          .build = Builds<ShadowRoute>(keys),
          .walk = [keys](RouteWalk& walk, const RouteSpec& self) {
            walk.Visit(self.children[0]);
            if (keys.Has(walk.key())) walk.Visit(self.children[1]);
          }};
}

}  // namespace carpool
