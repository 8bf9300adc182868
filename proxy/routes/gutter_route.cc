#include "proxy/routes/gutter_route.h"

#include <algorithm>

#include "proxy/routes/broadcast.h"

namespace carpool {

void CapTtl(Request& request, int32_t cap_seconds, int64_t unix_now) {
  const auto cap = [&](int32_t& ttl) {
    const int64_t remaining = ttl > kMaxRelativeTtl ? ttl - unix_now : ttl;
    // Never a date, which the server would read by its own clock.
    ttl = ttl == 0 ? cap_seconds
                   : TtlForCopy(std::clamp<int64_t>(remaining, 0, cap_seconds), unix_now);
  };
  if (request.command == Command::kMetaSet) request.meta.Add('T');
  cap(request.ttl);
  cap(request.vivify_ttl);
}

GutterRoute::GutterRoute(Workshop& workshop, ShardRoute& shards, Route& gutter, int32_t ttl_seconds,
                         Duration write_deadline)
    : workshop_(workshop),
      shards_(shards),
      gutter_(gutter),
      ttl_seconds_(ttl_seconds),
      // memcached's clock moves in whole seconds.
      aftermath_(std::chrono::seconds(ttl_seconds + 1) + write_deadline) {}

void GutterRoute::Send(Operation& operation) {
  if (operation.request.command == Command::kFlushAll) {
    // Whichever of the two misses it is owed it.
    return Broadcast(workshop_.operations, operation, {&shards_, &gutter_}, Quorum::kOne).Start();
  }
  if (!IsRead(operation.request)) return Write(operation).Start();

  ServerRoute& home = shards_.Home(operation);
  if (!home.upstream().up()) {
    workshop_.counters.Add(Counter::kGutterRequests);
    return gutter_.Send(operation);
  }
  if (std::exchange(operation.origin.may_retry, false)) operation.Then(*this);
  home.Send(operation);
}

void GutterRoute::OnDone(Operation& operation, uint32_t /*note*/) {
  if (!operation.worth_retrying()) return operation.Finish();
  workshop_.counters.Add(Counter::kRetries);
  workshop_.counters.Add(Counter::kGutterRequests);
  operation.Rewind();
  gutter_.Send(operation);
}

Job GutterRoute::Write(Operation& operation) {
  ServerRoute& home = shards_.Home(operation);
  const Upstream& shard = home.upstream();
  const bool changes = !KeepsValue(operation.request);
  bool diverts = !shard.up();
  if (!diverts) {
    co_await Ask(home, operation);
    diverts = operation.failed() && !shard.up() &&
              (!operation.attempt.sent || IsRepeatable(operation.request));
  }
  if (diverts) {
    co_await WriteToGutter(operation);
    // The shard comes second here and first below, so two racing writes cannot both survive.
    if (changes) co_await Delete(home, operation);
  } else if (changes &&
             (!shard.up() || workshop_.loop.now() < shard.status().up_since + aftermath_)) {
    co_await Delete(gutter_, operation);
  }
  operation.Finish();
}

Job GutterRoute::WriteToGutter(Operation& operation) {
  workshop_.counters.Add(Counter::kGutterRequests);
  const Request asked = operation.request;
  CapTtl(operation.request, ttl_seconds_, workshop_.loop.engine().UnixSeconds());
  operation.Rewind();
  co_await Ask(gutter_, operation);
  operation.request = asked;
}

Job GutterRoute::Delete(Route& route, const Operation& operation) {
  const OperationPtr removal =
      workshop_.operations.Spawn(operation, DeleteRequest(operation.request.key));
  co_await Ask(route, *removal);
}

}  // namespace carpool
