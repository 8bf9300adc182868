#include "proxy/routes/warm_route.h"

#include "proxy/routes/placeholders.h"
#include "proxy/routes/replicated_write.h"

namespace carpool {

void WarmRoute::Send(Operation& operation) {
  const Request& request = operation.request;
  const bool plain_read = request.command == Command::kGet ||
                          (request.command == Command::kMetaGet && !request.meta.HasAny("cCNRT"));
  if (plain_read) {
    operation.Then(*this);
    return cold_.Send(operation);
  }
  if (request.command == Command::kFlushAll) return Flush(operation).Start();
  AskWarm(operation).Start();
}

void WarmRoute::OnDone(Operation& operation, uint32_t /*note*/) {
  if (IsCertainHit(operation)) {
    counters_.Add(PoolCounter::kColdHits);
  } else if (!operation.attempt.lost && !operation.recalled()) {
    return Fetch(operation).Start();
  }
  operation.Finish();
}

Job WarmRoute::Fetch(Operation& read) {
  OperationPtr look;
  if (!read.failed() && (read.ok() || warm_.Serves(read))) {
    Request request = LookFor(read.request, "Nsc");
    request.vivify_ttl = kPlaceholderSeconds;
    look = workshop_.operations.Spawn(read, request);
    look->origin.refills = look->origin.wants_token = true;
    co_await Ask(cold_, *look);
    if (look->ok() && !IsPlaceholder(*look)) {
      counters_.Add(PoolCounter::kColdHits);
      co_return read.FinishAs(*look);
    }
  }
  counters_.Add(PoolCounter::kColdMisses);
  const bool cold_failed = read.failed();
  const OperationPtr found = workshop_.operations.Spawn(read, LookFor(read.request, "vfts"));
  found->origin.may_retry = !cold_failed && !read.origin.follows_earlier;
  found->origin.may_recall = read.origin.may_recall;
  co_await Ask(warm_, *found);
  if (look != nullptr && look->ok()) co_await Copy(*look, *found);
  if (look != nullptr && look->outcome.status == Status::kMiss && look->attempt.without_cas &&
      IsCopiable(*found)) {
    co_await CopyUnguarded(*look, *found);
  }
  if (IsPlaceholder(*found) || (found->failed() && !found->recalled() && !cold_failed)) {
    found->Rewind();
    found->outcome.status = Status::kMiss;
  }
  read.FinishAs(*found);
}

Job WarmRoute::Copy(const Operation& placeholder, const Operation& found) {
  const bool copies = IsCopiable(found);
  Request request =
      copies ? StoreOf(found, workshop_) : MetaRequest(Command::kMetaDelete, found.request.key);
  request.meta.Add('C');
  request.cas = placeholder.outcome.cas;
  const OperationPtr copy = workshop_.operations.Spawn(placeholder, request);
  copy->origin.replica = placeholder.attempt.replica;
  MarkAsFill(*copy);
  if (copies) copy->data.Append(found.body);
  co_await Ask(cold_, *copy);
  if (copies && copy->ok()) counters_.Add(PoolCounter::kCopies);
}

// With no placeholder, an add spares a racing store. A racing delete shows in the warm pool after
// it.
Job WarmRoute::CopyUnguarded(const Operation& miss, const Operation& found) {
  Request request = StoreOf(found, workshop_);
  request.meta.Add('M');
  request.mode = 'E';
  const OperationPtr copy = workshop_.operations.Spawn(miss, request);
  copy->origin.replica = miss.attempt.replica;
  copy->data.Append(found.body);
  co_await Ask(cold_, *copy);
  if (!copy->ok()) co_return;
  counters_.Add(PoolCounter::kCopies);
  const OperationPtr check = workshop_.operations.Spawn(found, found.request);
  co_await Ask(warm_, *check);
  if (AreAlike(*check, found)) co_return;
  const OperationPtr removal = workshop_.operations.Spawn(found, DeleteRequest(found.request.key));
  co_await Ask(cold_, *removal);
}

Job WarmRoute::AskWarm(Operation& operation) {
  operation.origin.replica = 0;
  const Request meta = AsMeta(operation.request);
  const bool gets = meta.command == Command::kMetaGet;
  // Whoever asks for a lease or a size knows of placeholders.
  const bool hides =
      gets && !meta.meta.HasAny("NRs") && (!warm_.Serves(operation) || !IsRead(operation.request));
  const OperationPtr decided =
      workshop_.operations.Spawn(operation, hides ? meta : operation.request);
  if (hides) decided->request.meta.Add('s');
  decided->origin.refills = false;
  decided->origin.may_recall = operation.origin.may_recall;
  decided->data.Append(operation.data);
  if (IsRead(operation.request)) {
    co_await Ask(warm_.Serves(operation) ? warm_ : cold_, *decided);
  } else {
    Join join;
    join.Expect(*decided);
    WriteToReplicas(workshop_, *decided, {&warm_, &screened_cold_}).Start();
    co_await join;
  }
  if (hides && IsPlaceholder(*decided)) decided->outcome = {.status = Status::kMiss};
  // Without this, a key that is read only by gets, gat or with leases would never be copied.
  if (gets && operation.is_clients() && meta.meta.Has('v') && IsCertainHit(*decided) &&
      !decided->outcome.meta.HasAny("WZ")) {
    const OperationPtr probe =
        workshop_.operations.Spawn(operation, MetaRequest(Command::kMetaGet, meta.key));
    co_await Ask(*this, *probe);
  }
  decided->attempt.replica = 0;
  operation.FinishAs(*decided);
}

// In this order, so that no copy of an old value outlives it.
Job WarmRoute::Flush(Operation& operation) {
  const OperationPtr first = workshop_.operations.Spawn(operation, operation.request);
  co_await Ask(warm_, *first);
  co_await Ask(cold_, operation);
  if (first->refused() || (first->ok() && !operation.refused())) operation.TakeOutcome(*first);
  operation.Finish();
}

}  // namespace carpool
