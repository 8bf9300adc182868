// Turns away the requests that come faster than a limit, by token bucket. Each key of a get counts.
//
// A delete that a route above has made is never turned away, since an old value would outlive it.
#include <fmt/core.h>

#include "proxy/routing/commands.h"
#include "proxy/routing/parent_route.h"
#include "proxy/routing/route_reader.h"

namespace carpool {
namespace {

const Counter kRateLimited = RegisterCounter(
    {"rate_limited", "rate_limited_total", "Requests turned away by a rate limit."});

struct TokenBucket {
  bool HasToken(Instant now) {
    tokens = std::min(burst, tokens + rate * InSeconds(now - filled_at));
    filled_at = now;
    return tokens >= 1;
  }

  CommandSet commands;
  double rate = 0;  // a second
  double burst = 0;
  double tokens = 0;
  Instant filled_at;
};

struct RateLimits {
  std::vector<TokenBucket> buckets;
  bool per_thread = false;
  bool quiet = false;
};

class RateLimitRoute final : public ParentRoute {
 public:
  RateLimitRoute(RouteContext& context, Routes children, RateLimits limits)
      : ParentRoute(context, std::move(children)), limits_(std::move(limits)) {
    // Reactors share nothing, so each has an equal part.
    const size_t reactors = context.topology.pools.front().counters->size();
    const double part = limits_.per_thread ? 1 : 1.0 / reactors;
    for (TokenBucket& bucket : limits_.buckets) {
      bucket.rate *= part;
      bucket.tokens = bucket.burst = std::max(1.0, bucket.burst * part);
      bucket.filled_at = reactor_.loop.now();
    }
  }

  void Send(Operation& operation) override {
    const bool deletes = ClassicCommand(operation.request) == Command::kDelete;
    if ((deletes && !operation.is_clients()) || Admits(CommandIndex(operation.request)))
      return Forward(*children_[0], operation);
    reactor_.counters.Add(kRateLimited);
    // NOT_FOUND would say that the key is gone.
    if (limits_.quiet && !deletes) return FinishWithNullReply(operation);
    operation.SetRefusal("SERVER_ERROR rate limit exceeded");
    operation.Finish();
  }

 private:
  bool Admits(size_t command) {
    for (TokenBucket& bucket : limits_.buckets) {
      if (bucket.commands[command] && !bucket.HasToken(reactor_.loop.now())) return false;
    }
    for (TokenBucket& bucket : limits_.buckets) bucket.tokens -= bucket.commands[command] ? 1 : 0;
    return true;
  }

  RateLimits limits_;
};

TokenBucket ReadBucket(const Field& limit) {
  const std::vector<Field> fields = limit.Entries({"commands", "rate", "burst"});
  if (Find(fields, "rate") == nullptr) limit.Reject("'rate' is missing");
  TokenBucket bucket;
  for (const Field& field : fields) {
    if (field.name() == "commands") {
      for (const Field& item : field.Items()) bucket.commands |= ReadCommands(item, item.Text());
    } else {
      field.Check(ReadNumber(field.Text(), 0.001, 1e12,
                             field.name() == "rate" ? bucket.rate : bucket.burst));
    }
  }
  if (bucket.burst == 0) bucket.burst = bucket.rate;
  if (Find(fields, "commands") == nullptr) bucket.commands.set();
  return bucket;
}

}  // namespace

RouteSpec ReadRateLimit(RouteReader& reader) {
  const std::vector<Field> fields = reader.Keys({"children", "limits", "per_thread", "quiet"});
  RateLimits limits;
  for (const Field& limit : Require(fields, "limits").Items())
    limits.buckets.push_back(ReadBucket(limit));
  for (const Field& field : fields) {
    if (field.name() == "per_thread") field.Check(ReadBool(field.Text(), limits.per_thread));
    if (field.name() == "quiet") field.Check(ReadBool(field.Text(), limits.quiet));
  }
  return {.summary = "with a rate limit",
          .children = reader.Children(1, 1),
          .build = Builds<RateLimitRoute>(limits)};
}

}  // namespace carpool
