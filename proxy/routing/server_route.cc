#include "proxy/routing/server_route.h"

#include "proxy/routing/coroutine.h"
#include "proxy/routing/dialect.h"
#include "proxy/routing/requests.h"

namespace carpool {
namespace {

// For a write that was refused here while its client's earlier one is still on the way. The owed
// delete is replayed on another connection, where it could overtake that one; a delete on this one
// cannot.
Coroutine OweInOrder(Upstream& upstream, UnconfirmedWrites& unconfirmed, Operation& operation) {
  const OperationPtr removal =
      upstream.reactor().operations.Spawn(operation, DeleteRequest(operation.request.key));
  WaitGroup group;
  group.Expect(*removal);
  SendInDialect(upstream, *removal);
  co_await group;
  operation.attempt.doubt = removal->attempt.doubt;
  unconfirmed.Owe(upstream.id(), operation);
}

// A sum, since `ms I` compares cas values by size. It wraps below 2^53, which is what clients that
// hold them as doubles can take, and leaves the larger ones that clients choose. 0 means "none",
// and must not come of a foreign value either.
void Shift(uint64_t& cas, uint64_t by) {
  constexpr uint64_t kRange = uint64_t{1} << 53;
  const uint64_t shifted = (cas + by) % kRange;
  if (cas == 0 || cas >= kRange) return;
  cas = shifted != 0 ? shifted : by % kRange;
}

// Whether a proxy's error may be about the way to its own server, and not that server's answer.
bool MayHaveBeenLost(const Operation& operation) {
  if (!operation.refused() || !operation.attempt.sent ||
      operation.request.command == Command::kFlushAll)
    return false;
  const std::string line = operation.body.ToString();
  return line.starts_with("SERVER_ERROR") && line.find("too large") == std::string::npos &&
         line.find(" of memory") == std::string::npos;
}

}  // namespace

void ServerRoute::Send(Operation& operation) {
  Request& request = operation.request;
  const bool reads = IsRead(request);
  if (!reads || (cas_tag_ != 0 && request.command != Command::kGet)) {
    Shift(request.cas, -cas_tag_);
    Shift(request.new_cas, -cas_tag_);
    operation.Then(*this);
  }
  if (!upstream_->InDoubt(operation.hash) || !upstream_->up() || IsUnconditional(request)) {
    return SendInDialect(*upstream_, operation);
  }
  // To store a value for one `add` after another would break a lock that clients hold with it.
  if (!reads) return operation.Fail(Failure::kUnavailable);
  operation.outcome = {.status = Status::kMiss};
  operation.Finish();
}

void ServerRoute::OnDone(Operation& operation, uint32_t /*note*/) {
  for (uint64_t* cas : {&operation.request.cas, &operation.request.new_cas, &operation.outcome.cas})
    Shift(*cas, cas_tag_);
  operation.attempt.cas_domain = static_cast<uint32_t>(cas_tag_ ^ (cas_tag_ >> 32));
  operation.context.in_wire_order = false;
  // It may have restarted with -C since its survey.
  operation.attempt.without_cas |=
      operation.ok() && operation.outcome.meta.Has('c') && operation.outcome.cas == 0;
  // Where a key has other homes, its client may be told of success.
  if (cas_tag_ != 0 && upstream_->traits().is_proxy && MayHaveBeenLost(operation)) {
    operation.attempt.failure = Failure::kBroken;
  }
  if (!operation.failed() || KeepsValue(operation.request)) return operation.Finish();
  if (operation.context.follows_earlier && !operation.attempt.sent) {
    return OweInOrder(*upstream_, unconfirmed_, operation).Start();
  }
  unconfirmed_.Owe(upstream_->id(), operation);
}

}  // namespace carpool
