#include "proxy/routes/lease/key_scope.h"

#include "proxy/routes/lease/placeholders.h"

namespace carpool {
namespace {

// Each round that is lost was won by another writer.
constexpr int kMostLostRounds = 8;

bool LostRace(const Operation& swap) {
  return swap.outcome.status == Status::kExists || swap.outcome.status == Status::kMiss;
}

// With several fills on their way, none can be told from the one that is void.
Coroutine VoidAnyCrowd(const LeaseMarks& marks, const Operation& about, int32_t lease_seconds,
                       Status& crowd) {
  co_await marks.Send(about, Command::kGet, LeaseMarks::Kind::kCrowd, 0, &crowd);
  if (crowd != Status::kOk) co_return;
  co_await marks.Send(about, Command::kSet, LeaseMarks::Kind::kVoid, lease_seconds);
  co_await marks.Send(about, Command::kDelete, LeaseMarks::Kind::kCrowd);
}

}  // namespace

Coroutine StoreByKey(ReactorContext& reactor, Route& route, Operation& store,
                     int32_t lease_seconds) {
  using Kind = LeaseMarks::Kind;
  const LeaseMarks marks(reactor, route);
  const std::string_view key = store.request.key;
  const OperationPtr look = reactor.operations.Spawn(store, Probe(key, field::kSize | field::kCas));
  const OperationPtr voided = marks.Make(store, Command::kGet, Kind::kVoid);
  WaitGroup group;
  group.Send(route, *look);
  group.Send(route, *voided);
  co_await group;
  const bool adds = !IsUnconditional(store.request);
  const bool fills = IsPlaceholder(*look);
  if (!fills && !voided->ok()) {
    if (adds) {
      co_await ChangeAsIfAbsent(reactor, route, store);
    } else {
      co_await Ask(route, store);
    }
    co_return store.Finish();
  }
  if (fills && !voided->ok() && !look->outcome.meta.Has('X')) {
    Request request = StoreIfCas(AsMeta(store.request), look->outcome.cas);
    request.mode = 'S';
    const OperationPtr fill = reactor.operations.Spawn(store, request, &store.data);
    fill->context.purpose = Purpose::kFill;
    co_await Ask(route, *fill);
    if (fill->ok()) {
      reactor.counters.Add(kLeaseFills);
      co_await marks.Send(store, Command::kDelete, Kind::kUnfilled);
      co_return store.FinishAs(*fill);
    }
    if (fill->outcome.status == Status::kError) store.TakeOutcome(*fill);
  }
  if (store.outcome.status != Status::kError) {
    reactor.counters.Add(kVoidFills);
    store.outcome = {.status = Status::kNotStored};
  }
  Status crowd = Status::kMiss;
  if (fills && look->outcome.meta.Has('X'))
    co_await VoidAnyCrowd(marks, store, lease_seconds, crowd);
  // It may be a real write all the same, so no other value outlives it.
  if (!adds || fills) {
    const OperationPtr removal = reactor.operations.Spawn(store, DeleteRequest(key));
    co_await Ask(route, *removal);
    if (removal->failed()) store.TakeOutcome(*removal);
  }
  store.Finish();
}

Coroutine DeleteByKey(ReactorContext& reactor, Route& route, Operation& removal,
                      int32_t lease_seconds) {
  const LeaseMarks marks(reactor, route);
  const std::string_view key = removal.request.key;
  Status crowd = Status::kMiss;
  bool done = false;
  for (int round = 0; round < kMostLostRounds && !done; ++round) {
    // With a placeholder of its own if there is nothing, so that no lease slips in between.
    const OperationPtr look = reactor.operations.Spawn(
        removal, MakePlaceholder(Probe(key, field::kSize | field::kCas), lease_seconds));
    co_await Ask(route, *look);
    if (!look->has_token()) break;
    Request request = DeleteIfCas(key, look->outcome.cas);
    request.source = removal.request.source;
    if (removal.request.meta.Has('P')) request.meta.Add('P');
    if (IsPlaceholder(*look) && look->outcome.meta.HasAny("XZ")) request.meta.Add('I');
    const OperationPtr sent = reactor.operations.Spawn(removal, request);
    sent->context.purpose = Purpose::kLease;
    co_await Ask(route, *sent);
    if (sent->outcome.status == Status::kError) break;
    done = !LostRace(*sent);
    removal.outcome.status = IsPlaceholder(*look) ? Status::kMiss : Status::kOk;
  }
  co_await VoidAnyCrowd(marks, removal, lease_seconds, crowd);
  if (!done || crowd == Status::kOk) {
    const OperationPtr plain = reactor.operations.Spawn(removal, removal.request);
    co_await ChangeAsIfAbsent(reactor, route, *plain);
    if (!done || plain->failed()) removal.TakeOutcome(*plain);
  }
  removal.Finish();
}

}  // namespace carpool
