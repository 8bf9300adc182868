#include "proxy/routes/lease/key_scope.h"

#include "proxy/routes/lease/lease_marks.h"
#include "proxy/routes/lease/placeholders.h"

namespace carpool {
namespace {

// Each round that is lost was won by another writer.
constexpr int kMostLostRounds = 8;

bool LostRace(const Operation& swap) {
  return swap.outcome.status == Status::kExists || swap.outcome.status == Status::kMiss;
}

class KeyStore {
 public:
  KeyStore(ReactorContext& reactor, Route& route, Operation& store, Witnesses& witnesses)
      : reactor_(reactor), route_(route), store_(store), witnesses_(witnesses) {}

  Coroutine Run() {
    look_ = reactor_.operations.Spawn(store_, look_request_);
    WaitGroup group;
    group.Send(route_, *look_);
    co_await witnesses_.Read();
    co_await group;
    const bool is_fill = witnesses_.ExpectFills() || IsPlaceholder(*look_);
    if (!is_fill) co_return co_await StorePlainly();
    if (!IsOutdated()) co_await StoreFill();
    // Only now, so that a delete meanwhile has voided it.
    co_await witnesses_.CountFill();
    const OperationPtr unfilled =
        LeaseMarks(reactor_, route_).Make(store_, Command::kDelete, LeaseMarks::Kind::kUnfilled);
    group.Send(route_, *unfilled);
    if (!answered_) co_await Drop();
    co_await group;
  }

 private:
  bool adds() const { return !IsUnconditional(store_.request); }
  bool IsOutdated() const {
    return witnesses_.AreVoid() || (IsPlaceholder(*look_) && look_->outcome.meta.Has('X'));
  }

  Coroutine StorePlainly() {
    answered_ = true;
    return adds() ? ChangeAsIfAbsent(reactor_, route_, store_) : Ask(route_, store_);
  }

  Coroutine StoreFill() {
    if (look_->attempt.without_cas) return StorePlainly();
    const bool is_lone = IsPlaceholder(*look_) && !witnesses_.ExpectCrowd();
    return is_lone ? StoreOverLooked() : StoreInCrowd();
  }

  // It may be a fill that no placeholder awaits. A delete voids the fills and then removes the
  // item, so one that comes after the witnesses have been read makes the swap fail.
  Coroutine StoreInCrowd() {
    for (int round = 0; round < kMostLostRounds && !answered_; ++round) {
      look_ = reactor_.operations.Spawn(store_,
                                        MakePlaceholder(look_request_, witnesses_.ttl_seconds()));
      co_await Ask(route_, *look_);
      co_await witnesses_.Read();
      if (IsOutdated() || !look_->has_token()) break;
      if (adds() && !IsPlaceholder(*look_)) {
        store_.outcome = {.status = Status::kNotStored};
        answered_ = true;
        break;
      }
      co_await StoreOverLooked();
      if (store_.outcome.status == Status::kError) break;
    }
  }

  Coroutine StoreOverLooked() {
    Request request = StoreIfCas(AsMeta(store_.request), look_->outcome.cas);
    request.mode = 'S';
    const OperationPtr swap = reactor_.operations.Spawn(store_, request, &store_.data);
    // Even over a value, so that no copy of it lands after a delete.
    swap->context.purpose = Purpose::kFill;
    co_await Ask(route_, *swap);
    answered_ = swap->ok();
    if (!LostRace(*swap)) store_.TakeOutcome(*swap);
    if (answered_ && IsPlaceholder(*look_)) reactor_.counters.Add(kLeaseFills);
  }

  Coroutine Drop() {
    if (store_.outcome.status != Status::kError) {
      reactor_.counters.Add(kVoidFills);
      store_.outcome = {.status = Status::kNotStored};
    }
    // A new lease for each fill that is dropped would keep as many on their way for ever.
    const bool awaits_holder = witnesses_.AreVoid() && witnesses_.ExpectHolder();
    // It may be a real write all the same, so no other value outlives it.
    if (IsPlaceholder(*look_) ? awaits_holder : adds()) co_return;
    const OperationPtr removal =
        reactor_.operations.Spawn(store_, DeleteRequest(store_.request.key));
    co_await Ask(route_, *removal);
    if (removal->failed()) store_.TakeOutcome(*removal);
  }

  ReactorContext& reactor_;
  Route& route_;
  Operation& store_;
  Witnesses& witnesses_;
  Request look_request_ = Probe(store_.request.key, field::kSize | field::kCas);
  OperationPtr look_;
  bool answered_ = false;  // and so not to be dropped
};

}  // namespace

Coroutine StoreByKey(ReactorContext& reactor, Route& route, Operation& store, Witnesses witnesses) {
  KeyStore steps(reactor, route, store, witnesses);
  co_await steps.Run();
  store.Finish();
}

Coroutine DeleteByKey(ReactorContext& reactor, Route& route, Operation& removal,
                      Witnesses witnesses) {
  const std::string_view key = removal.request.key;
  bool done = false;
  for (int round = 0; round < kMostLostRounds && !done; ++round) {
    // With a placeholder of its own if there is nothing, so that no lease slips in between.
    const OperationPtr look = reactor.operations.Spawn(
        removal, MakePlaceholder(Probe(key, field::kSize | field::kCas), witnesses.ttl_seconds()));
    WaitGroup group;
    group.Send(route, *look);
    if (round == 0) {
      co_await witnesses.Read();
      co_await witnesses.VoidAnyFills();
    }
    co_await group;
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
  if (!done) {
    const OperationPtr plain = reactor.operations.Spawn(removal, removal.request);
    co_await ChangeAsIfAbsent(reactor, route, *plain);
    removal.TakeOutcome(*plain);
  }
  removal.Finish();
}

}  // namespace carpool
