#include "proxy/routes/server_route.h"

#include "proxy/routes/job.h"

namespace carpool {
namespace {

// For a write that was refused here while its client's earlier one is still on the way. The debt is
// repaid on another connection, where it could overtake that one; a delete on this one cannot.
Job OweInOrder(Upstream& upstream, Debtors& debtors, Operation& operation) {
  const OperationPtr removal =
      upstream.workshop().operations.Spawn(operation, DeleteRequest(operation.request.key));
  Join join;
  join.Expect(*removal);
  upstream.Send(*removal);
  co_await join;
  operation.attempt.doubt = removal->attempt.doubt;
  debtors.Owe(upstream.id(), operation);
}

}  // namespace

bool IsUnconditional(const Request& request) {
  switch (request.command) {
    case Command::kSet:
    case Command::kDelete:
    case Command::kFlushAll: return true;
    case Command::kMetaSet:
      return !request.meta.Has('C') && (request.mode == 0 || request.mode == 'S');
    case Command::kMetaDelete: return !request.meta.HasAny("CIx");
    default: return false;
  }
}

bool IsRepeatable(const Request& request) {
  return IsUnconditional(request) || AsMeta(request).command == Command::kMetaGet;
}

void ServerRoute::Send(Operation& operation) {
  Request& request = operation.request;
  const bool reads = IsRead(request);
  if (!reads || (cas_tag_ != 0 && request.command != Command::kGet)) {
    ToggleTag(request.cas);
    ToggleTag(request.new_cas);
    operation.Then(*this);
  }
  if (!upstream_->InDoubt(operation.hash) || !upstream_->up() || IsUnconditional(request)) {
    return upstream_->Send(operation);
  }
  // To store a value for one `add` after another would break a lock that clients hold with it.
  if (!reads) return operation.Fail(Failure::kUnavailable);
  operation.outcome = {.status = Status::kMiss};
  operation.Finish();
}

void ServerRoute::OnDone(Operation& operation, uint32_t /*note*/) {
  ToggleTag(operation.request.cas);
  ToggleTag(operation.request.new_cas);
  ToggleTag(operation.outcome.cas);
  operation.attempt.issuer = static_cast<uint32_t>(cas_tag_ ^ (cas_tag_ >> 32));
  operation.origin.in_wire_order = false;
  if (!operation.failed() || KeepsValue(operation.request)) return operation.Finish();
  if (operation.origin.follows_earlier && !operation.attempt.sent) {
    return OweInOrder(*upstream_, debtors_, operation).Start();
  }
  debtors_.Owe(upstream_->id(), operation);
}

void ServerRoute::ToggleTag(uint64_t& cas) const {
  // 0 means "none", and must not come of a foreign value either.
  if (cas != 0 && cas != cas_tag_) cas ^= cas_tag_;
}

}  // namespace carpool
