#include "proxy/routing/server_route.h"

#include "balancer/hash.h"
#include "proxy/core/marks.h"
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
  unconfirmed.Owe({upstream.id()}, operation);
}

// The mark's key and TTL.
std::pair<std::string, int32_t> MarkOf(const Operation& operation) {
  const uint64_t value_hash = operation.context.value_hash;
  switch (operation.context.marking) {
    case Marking::kRaced: return {RacedKey(operation.hash, value_hash), kMarkSeconds};
    case Marking::kBypass:
    case Marking::kCheckBypass: return {BypassKey(operation.hash, value_hash), kBypassSeconds};
    case Marking::kRestored:
    case Marking::kCheckRestored: return {RestoredKey(operation.hash), kBypassSeconds};
    case Marking::kStored:
    case Marking::kCheckStored: return {StoredKey(operation.hash), kBypassSeconds};
    case Marking::kLongTombstone: return {TombstoneKey(operation.hash), kLongMarkSeconds};
    default: return {TombstoneKey(operation.hash), kMarkSeconds};
  }
}

// For a mark whose flags are the low half of a cas value, which is near that of `check`.
uint64_t CasInFlags(const Operation& mark, const Operation& check) {
  const uint64_t near = check.request.cas;
  return near + static_cast<int32_t>(mark.outcome.flags - static_cast<uint32_t>(near));
}

// Whether there is a mark, and it does not date from before the cas value of `check`.
bool Counts(const Operation& mark, const Operation& check) {
  const Marking marking = check.context.marking;
  const auto ahead = static_cast<int64_t>(CasInFlags(mark, check) - check.request.cas);
  // A mark that precedes its own store names a cas value of another server or process.
  if (marking == Marking::kCheckStored)
    return mark.has_token() && ahead > 0 && CasInFlags(mark, check) < mark.outcome.cas;
  if (!mark.has_token()) return mark.outcome.status != Status::kMiss;
  return marking == Marking::kCheckRestored ? ahead >= 0 : mark.outcome.cas >= check.request.cas;
}

bool NeedsMarks(const Upstream& upstream, const Operation& operation) {
  const Marking marking = operation.context.marking;
  if (marking == Marking::kNone) return false;
  // One without cas values is never copied to, but may be copied from while it awaits a flush.
  if (!upstream.traits().has_cas)
    return (marking == Marking::kCheck || marking == Marking::kCheckSource) &&
           !upstream.traits().is_proxy;
  // A route passes a marking on to its own requests, which have no such cas value to name.
  const Request& request = operation.request;
  if (marking == Marking::kRestored) return request.cas != 0;
  if (marking != Marking::kStored) return true;
  const ServerStatus& status = upstream.status();
  const Duration in_service = upstream.reactor().loop.now() - status.up_since;
  return request.cas != 0 && request.command == Command::kMetaGet &&
         (status.refilling || upstream.may_be_new() ||
          (status.outages > 0 && in_service < std::chrono::seconds(kMarkSeconds)));
}

uint32_t UnixSeconds(const Upstream& upstream) {
  return static_cast<uint32_t>(upstream.reactor().loop.engine().UnixSeconds());
}

// Nothing renews the count, so that one which a dead proxy has left behind ends.
Coroutine CountBypass(Upstream& upstream, Operation& operation) {
  const bool begins = operation.context.marking == Marking::kBeginBypass;
  const std::string key = BypassingKey(operation.hash);
  Request request = MetaRequest(Command::kMetaArithmetic, key, begins ? "NJD" : "MD");
  if (!begins) request.mode = 'D';
  request.delta = request.initial = 1;
  request.vivify_ttl = kBypassSeconds;
  const OperationPtr count = upstream.reactor().operations.Spawn(operation, request);
  WaitGroup group;
  group.Expect(*count);
  SendInDialect(upstream, *count);
  co_await group;
  if (count->failed()) co_return operation.Fail(count->attempt.failure);
  operation.outcome = {.status = Status::kOk};
  operation.Finish();
}

Coroutine SendWithMarks(Upstream& upstream, Operation& operation) {
  OperationPool& pool = upstream.reactor().operations;
  const Marking marking = operation.context.marking;
  if (marking == Marking::kBeginBypass || marking == Marking::kEndBypass)
    co_return co_await CountBypass(upstream, operation);
  const auto [key, ttl_seconds] = MarkOf(operation);
  const OperationPtr mark = pool.Spawn(operation, {.key = key});
  OperationPtr flushing;
  OperationPtr bypassing;
  WaitGroup group;
  group.Expect(*mark);
  // By TCP, and whatever the load.
  mark->context.follows_earlier = true;
  if (marking == Marking::kCheck || marking >= Marking::kCheckBypass) {
    flushing = pool.Spawn(*mark, {.key = kFlushingKey});
    group.Expect(*flushing);
    if (marking == Marking::kCheckSource) {
      bypassing = pool.Spawn(*mark, {.key = BypassingKey(operation.hash)});
      group.Expect(*bypassing);
      upstream.Send(*bypassing);
    }
    if (operation.request.cas != 0) mark->request.command = Command::kGets;
    upstream.Send(*flushing);
    upstream.Send(*mark);
    // The marks must be read first. On one connection, only a `get` could be moved ahead of them.
    const bool stays_behind = upstream.config().connections == 1 &&
                              operation.request.command == Command::kMetaGet &&
                              upstream.traits().has_meta && !upstream.traits().is_proxy;
    if (!stays_behind) co_await group;
  } else {
    mark->request.command = Command::kSet;
    mark->request.ttl = ttl_seconds;
    if (marking == Marking::kRestored || marking == Marking::kStored)
      mark->request.flags = static_cast<uint32_t>(operation.request.cas);
    if (marking == Marking::kLongTombstone) mark->request.flags = UnixSeconds(upstream);
    // So that it takes the same connection, and comes first.
    mark->hash = operation.hash;
    upstream.Send(*mark);
  }
  group.Expect(operation);
  SendInDialect(upstream, operation);
  co_await group;
  operation.attempt.marked = flushing && Counts(*mark, operation);
  if (marking == Marking::kCheckStored && operation.attempt.marked)
    operation.outcome.cas = CasInFlags(*mark, operation);
  operation.attempt.flushing = flushing && flushing->outcome.status != Status::kMiss;
  operation.attempt.just_missed =
      marking == Marking::kCheckSource && mark->ok() &&
      std::abs(int64_t{UnixSeconds(upstream)} - mark->outcome.flags) <= kNoticeSeconds;
  operation.attempt.bypassing =
      bypassing && bypassing->ok() && !bypassing->body.ToString().starts_with('0');
  operation.Finish();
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
  // A guard is of no use without cas values, and would stand in the way of a plain copy.
  if (request.flags == kGuardFlags && request.value_bytes == 0 && !upstream_->traits().has_cas) {
    operation.outcome = {.status = Status::kNotStored};
    return operation.Finish();
  }
  if (operation.context.unresponsive && upstream_->up()) return operation.Fail(Failure::kTimeout);
  if (!upstream_->InDoubt(operation.hash) || !upstream_->up() || IsUnconditional(request)) {
    if (!NeedsMarks(*upstream_, operation)) return SendInDialect(*upstream_, operation);
    return SendWithMarks(*upstream_, operation).Start();
  }
  // To store a value for one `add` after another would break a lock that clients hold with it.
  if (!reads) return operation.Fail(Failure::kUnavailable);
  operation.outcome = {.status = Status::kMiss};
  operation.Finish();
}

void ServerRoute::OnDone(Operation& operation, uint32_t /*note*/) {
  for (uint64_t* cas : {&operation.request.cas, &operation.request.new_cas, &operation.outcome.cas})
    Shift(*cas, cas_tag_);
  operation.attempt.cas_domain =
      static_cast<uint32_t>(CombineHashes(cas_tag_, upstream_->hang_ups()));
  const bool sole_home = std::exchange(operation.context.in_wire_order, false) || cas_tag_ == 0;
  // It may have restarted with -C since its survey.
  operation.attempt.without_cas |=
      operation.ok() && operation.outcome.meta.Has('c') && operation.outcome.cas == 0;
  // Where a key has other homes, its client may be told of success.
  if (cas_tag_ != 0 && upstream_->traits().is_proxy && MayHaveBeenLost(operation)) {
    operation.attempt.failure = Failure::kBroken;
  }
  // An add that went nowhere outdates nothing, and must not cost the holder of a lock its key.
  const bool harmless = IsAdd(operation.request) && !operation.attempt.sent && sole_home;
  if (!operation.failed() || KeepsValue(operation.request) || harmless) return operation.Finish();
  if (operation.context.follows_earlier && !operation.attempt.sent) {
    return OweInOrder(*upstream_, unconfirmed_, operation).Start();
  }
  OwedDelete owed{.server = upstream_->id(),
                  .at_once = is_replica_ && operation.attempt.failure == Failure::kTimeout};
  const Request meta = AsMeta(operation.request);
  if (is_replica_ && operation.attempt.doubt != 0 && meta.command != Command::kMetaDelete &&
      meta.command != Command::kMetaGet) {
    const bool known =
        meta.command == Command::kMetaSet && !Extends(meta) && upstream_->traits().has_cas;
    owed.raced_mark = known ? RacedKey(operation.hash, Hash(operation.data.ToString())) : "";
  }
  unconfirmed_.Owe(std::move(owed), operation);
}

}  // namespace carpool
