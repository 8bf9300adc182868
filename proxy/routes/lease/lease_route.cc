// Leases for clients that know only get, set and delete.
//
// A get goes down as it is, and is merged as usual. Only a miss or an empty value is looked at
// again, with `mg ... N`, which leaves a placeholder whose cas value is the lease. The client's
// next set of that key is stored only over that placeholder. Meta commands that handle their own
// leases pass through untouched. The manual's page on leases has the cases.
#include "protocol/binary_header.h"
#include "proxy/routes/lease/key_scope.h"
#include "proxy/routes/lease/lease_waiters.h"
#include "proxy/routes/lease/placeholders.h"
#include "proxy/routes/specs.h"

namespace carpool {
namespace {

using std::chrono::seconds;
using Mark = LeaseMarks::Kind;

// A fill ends it sooner.
constexpr int32_t kUnfilledSeconds = 600;

// A set that comes later than this after a miss, and later than two leases, is an ordinary write.
constexpr seconds kLeastMemory(60);
// lease-get's token for "somebody else is filling". The others are cas values plus this.
constexpr uint64_t kHotMiss = 1;
// Its token from a server that holds no leases. The fill is then an add.
constexpr uint64_t kUnguarded = (uint64_t{1} << 53) - 1;

// Whether the client sees to leases and cas values itself.
bool ClientManagesLease(const Request& request) {
  if (IsBinary(request)) return false;
  switch (request.command) {
    case Command::kMetaGet: return request.meta.HasAny("NRC");
    case Command::kMetaSet: return request.meta.Has('C');
    case Command::kMetaDelete: return !IsUnconditional(request);
    default: return request.command == Command::kMetaDebug;
  }
}

bool WantsValue(const Request& request) {
  const Request meta = AsMeta(request);
  return meta.command == Command::kMetaGet && meta.meta.Has('v');
}

const Counter kLeaseGrants =
    RegisterCounter({"lease_grants", "lease_grants_total", "Leases granted."});
const Counter kLeaseWaits =
    RegisterCounter({"lease_waits", "lease_waits_total", "Gets that waited for another's fill."});
const Counter kLeaseTimeouts =
    RegisterCounter({"lease_timeouts", "lease_timeouts_total", "Gets that waited in vain."});

class LeaseRoute final : public HidePlaceholdersRoute, Continuation {
 public:
  LeaseRoute(RouteContext& context, Routes next, std::string pool, const LeaseConfig& config)
      : HidePlaceholdersRoute(context, std::move(next)), pool_(std::move(pool)), config_(config) {}

  bool GrantsLeases(const Operation& /*operation*/) const override { return grants(); }

  void Send(Operation& operation) override {
    const Request& request = operation.request;
    if (request.command <= Command::kGets ||
        (request.command == Command::kMetaGet && !request.meta.HasAny("NRCT"))) {
      operation.Then(*this);
      return next_.Send(operation);
    }
    if (operation.context.purpose == Purpose::kLease) return GiveBack(operation).Start();
    if (ClientManagesLease(request)) {
      if (request.command == Command::kMetaSet) operation.context.purpose = Purpose::kFill;
      fills_.Take(operation);
      return Forward(next_, operation);
    }
    if (request.command == Command::kLeaseGet) return LeaseGet(operation).Start();
    if (request.command == Command::kLeaseSet) return LeaseSet(operation).Start();
    if (AsMeta(request).command == Command::kMetaGet) {
      return (WantsValue(request) ? Settle(operation) : ChangeAndFinish(operation)).Start();
    }
    const auto miss = fills_.Take(operation);
    const bool sets = IsStore(request.command) && IsUnconditional(request);
    const bool may_fill = sets || (IsStore(request.command) && AsMeta(request).mode == 'E');
    if (config_.by_key && may_fill)
      return StoreByKey(reactor_, next_, operation, WitnessesOf(operation)).Start();
    if (config_.by_key && !may_fill && IsUnconditional(request))
      return DeleteByKey(reactor_, next_, operation, WitnessesOf(operation)).Start();
    if (miss && may_fill) return Fill(operation, *miss).Start();
    if (sets) return Forward(next_, operation);
    ChangeAndFinish(operation).Start();
  }

 private:
  // If `look` found no placeholder, it is the answer.
  struct LeaseAttempt {
    OperationPtr look;
    FillToken token;
    bool granted = false;
  };

  bool grants() const { return config_.mode == LeaseMode::kOn; }
  Witnesses WitnessesOf(const Operation& operation) const {
    return {context_, pool_, operation, item_ttl_};
  }

  void OnDone(Operation& operation, uint32_t /*note*/) override {
    if (IsCertainHit(operation)) {
      fills_.Take(operation);
      return operation.Finish();
    }
    if (operation.outcome.status != Status::kError && !operation.attempt.lost) {
      return Settle(operation).Start();
    }
    if (!grants() || !WantsValue(operation.request) || operation.recalled())
      return operation.Finish();
    FinishWithoutLease(operation).Start();
  }

  Coroutine FinishWithoutLease(Operation& read) {
    if (config_.by_key) co_await ExpectFill(read, /*granted=*/false);
    fills_.Note(read, MissOf(read));
    read.Finish();
  }

  // For the scope `key`, before the client hears of its miss.
  Coroutine ExpectFill(const Operation& read, bool granted) {
    Witnesses witnesses = WitnessesOf(read);
    co_await witnesses.CountMiss(granted ? Witnesses::Item::kHeld : Witnesses::Item::kCrowd);
  }

  // Finishes a read that is not known to be a hit.
  Coroutine Settle(Operation& read) {
    const bool won_recache = read.outcome.meta.Has('W');
    const bool missed = read.outcome.status == Status::kMiss;
    if (grants() && WantsValue(read.request)) {
      co_await Acquire(read);
    } else if (!missed) {
      const OperationPtr look = Spawn(read, ProbeFor(read.request, field::kSize));
      co_await Ask(next_, *look);
      if (!won_recache || IsPlaceholder(*look)) read.TakeOutcome(*look);
    }
    if (IsPlaceholder(read) && read.outcome.meta.Has('s')) {
      read.Rewind();
      read.outcome.status = Status::kMiss;
    } else if (read.ok() && !IsRead(read.request)) {
      co_await ChangeAsIfAbsent(reactor_, next_, read);
      // The value went between the look and the touch, so this miss has no lease.
      if (grants() && !read.ok() && !read.attempt.without_cas) {
        if (config_.by_key) co_await ExpectFill(read, /*granted=*/false);
        fills_.Note(read, MissOf(read));
      }
    }
    read.Finish();
  }

  // Ends with a value, or with a miss that has been noted.
  Coroutine Acquire(Operation& read) {
    Loop& loop = reactor_.loop;
    LeaseAttempt attempt;
    Instant wait_end;
    bool waited = false;
    Status unfilled = Status::kMiss;
    uint64_t last_lease = 0;
    while (true) {
      co_await Attempt(read, attempt);
      const uint64_t lease = MissOf(*attempt.look).cas;
      waiters_.Saw(read.hash, lease, loop.now());
      if (lease == 0 || attempt.granted || IsOverdue(*attempt.look)) break;
      if (!waited) wait_end = fills_.WaitEnd(read, config_.wait);
      if (!MayWait(read, wait_end)) break;
      if (std::exchange(last_lease, lease) != lease)
        co_await marks_.Send(read, Command::kGet, Mark::kUnfilled, 0, &unfilled);
      if (unfilled == Status::kOk) break;
      if (!std::exchange(waited, true)) reactor_.counters.Add(kLeaseWaits);
      co_await AwaitTurn(read, lease, wait_end);
    }
    if (waited && !attempt.granted && IsPlaceholder(*attempt.look))
      reactor_.counters.Add(kLeaseTimeouts);
    const bool in_vain = waited && !attempt.granted && unfilled != Status::kOk &&
                         loop.now() >= wait_end && config_.interval_seconds == 0;
    co_await Conclude(read, attempt, in_vain, unfilled == Status::kOk);
  }

  bool MayWait(const Operation& read, Instant wait_end) {
    const Instant now = reactor_.loop.now();
    return now < wait_end &&
           fills_.MayWait(read, config_.by_key ? read.entry.arrived : now - config_.wait);
  }

  Coroutine AwaitTurn(const Operation& read, uint64_t lease, Instant wait_end) {
    do {
      const bool slept = co_await context_.state.sleepers.Sleep(LeaseWaiters::kPeriod);
      if (!slept) break;
    } while (MayWait(read, wait_end) && !waiters_.TakeTurn(read.hash, lease, reactor_.loop.now()));
  }

  Coroutine Conclude(Operation& read, const LeaseAttempt& attempt, bool in_vain, bool unfilled) {
    // A miss stands though no lease could be had for it.
    if (!attempt.look->failed() || read.outcome.status != Status::kMiss)
      read.TakeOutcome(*attempt.look);
    // The next set is an ordinary one after a hit, and on a server that holds no leases.
    if ((read.ok() && !IsPlaceholder(read)) ||
        (read.outcome.status != Status::kError && read.attempt.without_cas)) {
      fills_.Take(read);
      co_return;
    }
    if (in_vain) co_await marks_.Send(read, Command::kSet, Mark::kUnfilled, kUnfilledSeconds);
    if (config_.by_key) co_await ExpectFill(read, attempt.granted);
    FillTracker::Miss miss = MissOf(read);
    miss.unfilled = in_vain || unfilled;
    miss.token = attempt.token;
    miss.granted = attempt.granted;
    fills_.Note(read, miss);
  }

  Coroutine Attempt(const Operation& read, LeaseAttempt& attempt) {
    attempt.look = Spawn(
        read, MakePlaceholder(ProbeFor(read.request, field::kAll & ~field::kValue), item_ttl_));
    attempt.token = {};
    // A client that gets a cas value will bring it to the primary replica.
    attempt.token.any_replica =
        IsRead(read.request) && !AsMeta(read.request).meta.Has('c') && !config_.by_key;
    attempt.token.after_miss = IsRead(read.request);
    if (read.request.command != Command::kLeaseGet) attempt.look->context.token = &attempt.token;
    co_await Ask(next_, *attempt.look);
    attempt.granted = false;
    if (!IsPlaceholder(*attempt.look)) co_return;
    if (!config_.by_key && fills_.Holds(read, attempt.look->outcome.cas)) {
      attempt.granted = true;
      co_return;
    }
    // With the scope `key`, a stale placeholder waits for the fill that it is to drop.
    attempt.granted = attempt.look->outcome.meta.Has('W') &&
                      !(config_.by_key && attempt.look->outcome.meta.Has('X'));
    if (config_.interval_seconds > 0) {
      // Deletes of the key leave the mark alone. The lease goes to whoever makes it.
      Status gate = Status::kError;
      co_await marks_.Send(read, Command::kAdd, Mark::kGranted, config_.interval_seconds, &gate);
      if (gate != Status::kError) attempt.granted = gate == Status::kOk;
    }
    if (attempt.granted) reactor_.counters.Add(kLeaseGrants);
  }

  // Whether the holder has had all the time that anyone would wait. memcached's clock moves in
  // seconds.
  bool IsOverdue(const Operation& look) const {
    if (config_.interval_seconds > 0) return false;
    return seconds(item_ttl_ - look.outcome.ttl - 1) > config_.wait;
  }

  FillTracker::Miss MissOf(const Operation& look) const {
    const Instant now = reactor_.loop.now();
    return {.cas = IsPlaceholder(look) ? look.outcome.cas : 0,
            .at = now,
            .forget_at = now + std::max(kLeastMemory, 2 * seconds(config_.ttl_seconds))};
  }

  Coroutine LeaseGet(Operation& operation) {
    LeaseAttempt attempt{.look = Spawn(operation, {.key = operation.request.key})};
    co_await Ask(next_, *attempt.look);
    if (!IsCertainHit(*attempt.look) && !attempt.look->failed() && !attempt.look->attempt.lost) {
      co_await Attempt(operation, attempt);
    }
    operation.TakeOutcome(*attempt.look);
    if (IsPlaceholder(operation) || operation.outcome.status == Status::kMiss) {
      const uint64_t token = kHotMiss + (attempt.granted ? operation.outcome.cas : 0);
      operation.outcome = {.status = Status::kMiss,
                           .cas = operation.attempt.without_cas ? kUnguarded : token};
    }
    operation.Finish();
  }

  Coroutine LeaseSet(Operation& operation) {
    fills_.Take(operation);
    Request request = AsMeta(operation.request);
    if (request.cas == kUnguarded) {
      request.meta = MetaFlags("FTM");
      request.mode = 'E';
    }
    request.cas -= kHotMiss;
    const OperationPtr store = Spawn(operation, request, &operation.data);
    store->context.purpose = Purpose::kFill;
    co_await Ask(next_, *store);
    if (store->outcome.status != Status::kError) {
      reactor_.counters.Add(store->ok() ? kLeaseFills : kVoidFills);
      if (!store->ok()) store->outcome.status = Status::kNotStored;
    }
    operation.FinishAs(*store);
  }

  Coroutine Fill(Operation& operation, FillTracker::Miss miss) {
    if (miss.unfilled) co_await marks_.Send(operation, Command::kDelete, Mark::kUnfilled);
    operation.context.token = &miss.token;
    Request request = AsMeta(operation.request);
    const bool adds = std::exchange(request.mode, 'S') == 'E';
    operation.outcome.status = Status::kMiss;
    if (miss.cas != 0) {
      const OperationPtr store = Spawn(operation, StoreIfCas(request, miss.cas), &operation.data);
      store->context.purpose = Purpose::kFill;
      co_await Ask(next_, *store);
      operation.TakeOutcome(*store);
    }
    if (operation.ok()) {
      reactor_.counters.Add(kLeaseFills);
    } else if (operation.outcome.status == Status::kError) {
      // memcached keeps the placeholder when it refuses the value, and the others would wait for
      // it.
      const OperationPtr removal =
          Spawn(operation, adds ? DeleteIfCas(request.key, miss.cas) : DeleteRequest(request.key));
      co_await Ask(next_, *removal);
      // Whether or not it was stored, it is forgotten now, as any set may be.
      if (operation.failed() && !adds && !removal->failed()) operation.Rewind();
    } else if (adds) {
      reactor_.counters.Add(kVoidFills);
      operation.outcome = {.status = Status::kNotStored};
    } else {
      co_await RefuseFill(reactor_, next_, operation,
                          reactor_.loop.now() > miss.at + seconds(config_.ttl_seconds));
    }
    operation.Finish();
  }

  // For the delete that a client which has gone leaves for its unfilled lease. A waiter gets the
  // next lease. If that is left too, the row may not exist, and the others should not queue up for
  // it.
  Coroutine GiveBack(Operation& operation) {
    FillToken token = fills_.Take(operation).value_or(FillTracker::Miss()).token;
    // The fill may come on another connection.
    if (config_.by_key) co_return operation.Finish();
    Status first = Status::kError;
    co_await marks_.Send(operation, Command::kAdd, Mark::kAbandoned, config_.ttl_seconds, &first);
    if (first == Status::kNotStored)
      co_await marks_.Send(operation, Command::kSet, Mark::kUnfilled, kUnfilledSeconds);
    operation.context.token = &token;
    co_await Ask(next_, operation);
    operation.Finish();
  }

  Route& next_ = *children_[0];
  FillTracker& fills_ = context_.state.fills;
  std::string pool_;
  LeaseConfig config_;
  // With the scope `key`, only items remember a miss. memcached may expire them a second early.
  int32_t item_ttl_ = std::min(config_.ttl_seconds + (config_.by_key ? 1 : 0), kMaxRelativeTtl);
  LeaseWaiters waiters_;
  LeaseMarks marks_{reactor_, next_};
};

}  // namespace

RouteSpec LeaseSpec(RouteChild next, const LeaseConfig& config) {
  if (config.mode == LeaseMode::kOn) next.roles |= role::kLeases;
  return {.children = {next}, .build = Builds<LeaseRoute>(next.pool, config)};
}

}  // namespace carpool
