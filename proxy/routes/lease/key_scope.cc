#include "proxy/routes/lease/key_scope.h"

#include "proxy/routes/lease/placeholders.h"

namespace carpool {
namespace {

// Each round that is lost was won by another writer.
constexpr int kMostLostRounds = 8;

bool LostRace(const Operation& swap) {
  return swap.outcome.status == Status::kExists || swap.outcome.status == Status::kMiss;
}

using Kind = LeaseMarks::Kind;

// With several fills on their way, none can be told from the one that is void.
Coroutine VoidAnyCrowd(const LeaseMarks& marks, const Operation& about, int32_t lease_seconds,
                       Status& crowd) {
  co_await marks.Send(about, Command::kGet, Kind::kCrowd, 0, &crowd);
  if (crowd == Status::kOk) co_await marks.Send(about, Command::kSet, Kind::kVoid, lease_seconds);
}

class KeyStore {
 public:
  KeyStore(ReactorContext& reactor, Route& route, Operation& store, Witnesses& witnesses,
           int32_t lease_seconds)
      : reactor_(reactor),
        route_(route),
        store_(store),
        witnesses_(witnesses),
        lease_seconds_(lease_seconds) {}

  Coroutine Run() {
    look_ = reactor_.operations.Spawn(store_, look_request_);
    const OperationPtr crowd = marks_.Make(store_, Command::kGet, Kind::kCrowd);
    WaitGroup group;
    for (Operation* each : {look_.get(), crowd.get()}) group.Send(route_, *each);
    co_await FindWhetherVoid();
    co_await group;
    const bool lacks_placeholder = witnesses_.misses() > 0 && !IsPlaceholder(*look_);
    if (!voided_ && (crowd->ok() || lacks_placeholder) && !look_->attempt.without_cas) {
      co_await StoreInCrowd();
      co_return co_await witnesses_.ForgetLoneMiss();
    }
    // While the placeholder still keeps the next lease from being counted.
    co_await witnesses_.ForgetLoneMiss();
    if (voided_) co_return co_await Drop();
    if (!IsPlaceholder(*look_)) co_return co_await StorePlainly();
    if (!IsOutdated()) co_await StoreOverLooked();
    if (!stored_) co_await Drop();
  }

 private:
  bool adds() const { return !IsUnconditional(store_.request); }
  bool IsOutdated() const { return IsPlaceholder(*look_) && look_->outcome.meta.Has('X'); }

  Coroutine FindWhetherVoid() {
    const OperationPtr mark = marks_.Make(store_, Command::kGet, Kind::kVoid);
    WaitGroup group;
    group.Send(route_, *mark);
    witnesses_.Read(group);
    co_await group;
    voided_ = mark->ok() || witnesses_.saw_delete();
  }

  Coroutine StorePlainly() {
    return adds() ? ChangeAsIfAbsent(reactor_, route_, store_) : Ask(route_, store_);
  }

  // It may be a fill that no placeholder awaits. A delete voids the crowd and then removes the
  // item, so one that comes after the mark has been read makes the swap fail.
  Coroutine StoreInCrowd() {
    for (int round = 0; round < kMostLostRounds && !stored_; ++round) {
      look_ = reactor_.operations.Spawn(store_, MakePlaceholder(look_request_, lease_seconds_));
      co_await Ask(route_, *look_);
      co_await FindWhetherVoid();
      if (voided_ || IsOutdated() || !look_->has_token()) break;
      if (adds() && !IsPlaceholder(*look_)) {
        store_.outcome = {.status = Status::kNotStored};
        co_return;
      }
      co_await StoreOverLooked();
      if (store_.outcome.status == Status::kError) break;
    }
    if (!stored_) co_await Drop();
  }

  Coroutine StoreOverLooked() {
    Request request = StoreIfCas(AsMeta(store_.request), look_->outcome.cas);
    request.mode = 'S';
    const OperationPtr swap = reactor_.operations.Spawn(store_, request, &store_.data);
    if (IsPlaceholder(*look_)) swap->context.purpose = Purpose::kFill;
    co_await Ask(route_, *swap);
    stored_ = swap->ok();
    if (!LostRace(*swap)) store_.TakeOutcome(*swap);
    if (!stored_ || !IsPlaceholder(*look_)) co_return;
    reactor_.counters.Add(kLeaseFills);
    co_await marks_.Send(store_, Command::kDelete, Kind::kUnfilled);
  }

  Coroutine Drop() {
    if (store_.outcome.status != Status::kError) {
      reactor_.counters.Add(kVoidFills);
      store_.outcome = {.status = Status::kNotStored};
    }
    Status crowd = Status::kMiss;
    if (IsOutdated()) co_await VoidAnyCrowd(marks_, store_, lease_seconds_, crowd);
    // It may be a real write all the same, so no other value outlives it.
    if (adds() && !IsPlaceholder(*look_)) co_return;
    const OperationPtr removal =
        reactor_.operations.Spawn(store_, DeleteRequest(store_.request.key));
    co_await Ask(route_, *removal);
    if (removal->failed()) store_.TakeOutcome(*removal);
  }

  ReactorContext& reactor_;
  Route& route_;
  Operation& store_;
  Witnesses& witnesses_;
  int32_t lease_seconds_;
  LeaseMarks marks_{reactor_, route_};
  Request look_request_ = Probe(store_.request.key, field::kSize | field::kCas);
  OperationPtr look_;
  bool voided_ = false;
  bool stored_ = false;
};

}  // namespace

Coroutine StoreByKey(ReactorContext& reactor, Route& route, Operation& store, Witnesses witnesses,
                     int32_t lease_seconds) {
  KeyStore steps(reactor, route, store, witnesses, lease_seconds);
  co_await steps.Run();
  store.Finish();
}

Coroutine DeleteByKey(ReactorContext& reactor, Route& route, Operation& removal,
                      Witnesses witnesses, int32_t lease_seconds) {
  const LeaseMarks marks(reactor, route);
  const std::string_view key = removal.request.key;
  Status crowd = Status::kMiss;
  bool done = false;
  WaitGroup counting;
  witnesses.CountDelete(counting);
  for (int round = 0; round < kMostLostRounds && !done; ++round) {
    // With a placeholder of its own if there is nothing, so that no lease slips in between.
    const OperationPtr look = reactor.operations.Spawn(
        removal, MakePlaceholder(Probe(key, field::kSize | field::kCas), lease_seconds));
    co_await Ask(route, *look);
    co_await counting;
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
