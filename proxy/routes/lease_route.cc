#include "proxy/routes/lease_route.h"

#include <algorithm>
#include <chrono>

#include "balancer/hash.h"
#include "protocol/binary_header.h"
#include "protocol/line.h"
#include "proxy/routes/placeholders.h"
#include "proxy/routes/server_route.h"

namespace carpool {
namespace {

using std::chrono::seconds;

// A set that comes later than this after a miss, and later than two leases, is an ordinary write.
constexpr seconds kLeastMemory(60);
// lease-get's token for "somebody else is filling". The others are cas values plus this.
constexpr uint64_t kHotMiss = 1;
// Its token from a server that holds no leases. The fill is then an add.
constexpr uint64_t kUnguarded = (uint64_t{1} << 53) - 1;

// Whether the client sees to leases and cas values itself.
bool IsOwnAffair(const Request& request) {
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

}  // namespace

void LeaseRoute::Send(Operation& operation) {
  const Request& request = operation.request;
  if (request.command <= Command::kGets ||
      (request.command == Command::kMetaGet && !request.meta.HasAny("NRCT"))) {
    operation.Then(*this);
    return next_.Send(operation);
  }
  if (request.command == Command::kFlushAll) {
    book_.OnFlush(operation);
    return next_.Send(operation);
  }
  if (IsOwnAffair(request)) {
    if (request.command == Command::kMetaSet) MarkAsFill(operation);
    book_.Take(operation);
    return next_.Send(operation);
  }
  if (request.command == Command::kLeaseGet) return LeaseGet(operation).Start();
  if (request.command == Command::kLeaseSet) return LeaseSet(operation).Start();
  if (AsMeta(request).command == Command::kMetaGet) {
    return (WantsValue(request) ? Settle(operation) : Change(operation)).Start();
  }
  const auto miss = book_.Take(operation);
  const bool sets = IsStore(request.command) && IsUnconditional(request);
  if (miss && (sets || AsMeta(request).mode == 'E')) return Fill(operation, *miss).Start();
  if (sets) return next_.Send(operation);
  Change(operation).Start();
}

void LeaseRoute::OnDone(Operation& operation, uint32_t /*note*/) {
  if (IsCertainHit(operation)) {
    book_.Take(operation);
    return operation.Finish();
  }
  if (operation.outcome.status != Status::kError && !operation.attempt.lost) {
    return Settle(operation).Start();
  }
  if (grants() && WantsValue(operation.request) && !operation.recalled())
    book_.Note(operation, MissOf(operation));
  operation.Finish();
}

// Finishes a read that is not known to be a hit.
Job LeaseRoute::Settle(Operation& read) {
  const bool won_recache = read.outcome.meta.Has('W');
  const bool missed = read.outcome.status == Status::kMiss;
  if (grants() && WantsValue(read.request)) {
    co_await Acquire(read);
  } else if (!missed) {
    const OperationPtr look = workshop_.operations.Spawn(read, LookFor(read.request, "s"));
    co_await Ask(next_, *look);
    if (!won_recache || IsPlaceholder(*look)) read.TakeOutcome(*look);
  }
  if (IsPlaceholder(read) && read.outcome.meta.Has('s')) {
    read.Rewind();
    read.outcome.status = Status::kMiss;
  } else if (read.ok() && !IsRead(read.request)) {
    co_await ChangeAsIfAbsent(workshop_, next_, read);
    // The value went between the look and the touch, so this miss has no lease.
    if (grants() && !read.ok() && !read.attempt.without_cas) book_.Note(read, MissOf(read));
  }
  read.Finish();
}

// Ends with a value, or with a miss whose token is in the book.
Job LeaseRoute::Acquire(Operation& read) {
  Loop& loop = workshop_.loop;
  Bid bid;
  Instant wait_end;
  const auto may_wait = [&] {
    return loop.now() < wait_end && book_.MayWait(read, loop.now() - config_.wait);
  };
  bool waited = false;
  while (true) {
    co_await MakeBid(read, bid);
    const uint64_t token = MissOf(*bid.look).token;
    room_.Saw(read.hash, token);
    if (token == 0 || bid.granted || IsOverdue(*bid.look)) break;
    if (!waited) wait_end = book_.WaitEnd(read, config_.wait);
    if (!may_wait()) break;
    if (!std::exchange(waited, true)) workshop_.counters.Add(Counter::kLeaseWaits);
    do {
      co_await room_.NextTick();
    } while (may_wait() && !room_.TakeTurn(read.hash, token));
  }
  // A miss stands though no lease could be had for it.
  if (!bid.look->failed() || read.outcome.status != Status::kMiss) read.TakeOutcome(*bid.look);
  // The next set is an ordinary one after a hit, and on a server that holds no leases.
  if ((read.ok() && !IsPlaceholder(read)) ||
      (read.outcome.status != Status::kError && read.attempt.without_cas)) {
    book_.Take(read);
    co_return;
  }
  if (waited && !bid.granted) workshop_.counters.Add(Counter::kLeaseTimeouts);
  LeaseBook::Miss miss = MissOf(read);
  miss.granted = bid.granted;
  book_.Note(read, miss);
}

Job LeaseRoute::MakeBid(const Operation& read, Bid& bid) {
  // N comes before t, or memcached reports the TTL of a new placeholder before it has one.
  Request request = LookFor(read.request, "Ntsc");
  request.vivify_ttl = config_.ttl_seconds;
  bid.look = workshop_.operations.Spawn(read, request);
  // A client that gets a cas value or a token will bring it to the first replica.
  bid.look->origin.refills = IsRead(read.request) && !AsMeta(read.request).meta.Has('c');
  bid.look->origin.leased = read.request.command != Command::kLeaseGet;
  bid.look->origin.wants_token = true;
  co_await Ask(next_, *bid.look);
  bid.granted = false;
  if (!IsPlaceholder(*bid.look)) co_return;
  if (book_.Holds(read, bid.look->outcome.cas)) {
    bid.granted = true;
    co_return;
  }
  bid.granted = bid.look->outcome.meta.Has('W');
  if (config_.interval_seconds > 0) {
    // A second key, which deletes of the first leave alone. The lease goes to whoever makes it.
    Line key;
    key << "carpool:granted:" << Hash(read.request.key);
    const OperationPtr gate = workshop_.operations.Spawn(
        read, {.command = Command::kAdd, .key = key.view(), .ttl = config_.interval_seconds},
        Hash(key.view()));
    co_await Ask(next_, *gate);
    if (!gate->failed()) bid.granted = gate->ok();
  }
  if (bid.granted) workshop_.counters.Add(Counter::kLeaseGrants);
}

// Whether the holder has had all the time that anyone would wait. memcached's clock moves in
// seconds.
bool LeaseRoute::IsOverdue(const Operation& look) const {
  if (config_.interval_seconds > 0) return false;
  return seconds(config_.ttl_seconds - look.outcome.ttl - 1) > config_.wait;
}

LeaseBook::Miss LeaseRoute::MissOf(const Operation& look) const {
  const Instant now = workshop_.loop.now();
  return {.token = IsPlaceholder(look) ? look.outcome.cas : 0,
          .replica = look.attempt.replica,
          .at = now,
          .forget_at = now + std::max(kLeastMemory, 2 * seconds(config_.ttl_seconds))};
}

Job LeaseRoute::LeaseGet(Operation& operation) {
  Bid bid{.look = workshop_.operations.Spawn(operation, {.key = operation.request.key})};
  co_await Ask(next_, *bid.look);
  if (!IsCertainHit(*bid.look) && !bid.look->failed() && !bid.look->attempt.lost) {
    co_await MakeBid(operation, bid);
  }
  operation.TakeOutcome(*bid.look);
  if (IsPlaceholder(operation) || operation.outcome.status == Status::kMiss) {
    const uint64_t token = kHotMiss + (bid.granted ? operation.outcome.cas : 0);
    operation.outcome = {.status = Status::kMiss,
                         .cas = operation.attempt.without_cas ? kUnguarded : token};
  }
  operation.Finish();
}

Job LeaseRoute::LeaseSet(Operation& operation) {
  book_.Take(operation);
  Request request = AsMeta(operation.request);
  if (request.cas == kUnguarded) {
    request.meta = MetaFlags("FTM");
    request.mode = 'E';
  }
  request.cas -= kHotMiss;
  const OperationPtr store = workshop_.operations.Spawn(operation, request);
  store->data.Append(operation.data);
  MarkAsFill(*store);
  co_await Ask(next_, *store);
  if (store->outcome.status != Status::kError) {
    workshop_.counters.Add(store->ok() ? Counter::kLeaseFills : Counter::kVoidFills);
    if (!store->ok()) store->outcome.status = Status::kNotStored;
  }
  operation.FinishAs(*store);
}

Job LeaseRoute::Fill(Operation& operation, LeaseBook::Miss miss) {
  operation.origin.refills = miss.replica != 0;
  operation.origin.replica = miss.replica;
  Request request = AsMeta(operation.request);
  const bool adds = std::exchange(request.mode, 'S') == 'E';
  operation.outcome.status = Status::kMiss;
  if (miss.token != 0) {
    request.meta.Add('C');
    request.cas = miss.token;
    const OperationPtr store = workshop_.operations.Spawn(operation, request);
    store->data.Append(operation.data);
    MarkAsFill(*store);
    store->origin.leased = true;
    co_await Ask(next_, *store);
    operation.TakeOutcome(*store);
  }
  if (operation.ok()) {
    workshop_.counters.Add(Counter::kLeaseFills);
  } else if (operation.outcome.status == Status::kError) {
    // memcached keeps the placeholder when it refuses the value, and the others would wait for it.
    const OperationPtr removal = workshop_.operations.Spawn(
        operation, adds ? Removal(request.key, miss.token) : DeleteRequest(request.key));
    co_await Ask(next_, *removal);
    // Whether or not it was stored, it is forgotten now, as any set may be.
    if (operation.failed() && !adds && !removal->failed()) operation.Rewind();
  } else if (adds) {
    workshop_.counters.Add(Counter::kVoidFills);
    operation.outcome = {.status = Status::kNotStored};
  } else {
    co_await RefuseFill(workshop_, next_, operation,
                        workshop_.loop.now() > miss.at + seconds(config_.ttl_seconds));
  }
  operation.Finish();
}

Job LeaseRoute::Change(Operation& operation) {
  co_await ChangeAsIfAbsent(workshop_, next_, operation);
  operation.Finish();
}

}  // namespace carpool
