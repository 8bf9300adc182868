#include "proxy/routing/marked_request.h"

#include "proxy/core/marks.h"
#include "proxy/routing/bypass_count.h"
#include "proxy/routing/coroutine.h"
#include "proxy/routing/dialect.h"
#include "proxy/routing/requests.h"

namespace carpool {
namespace {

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

// It goes by TCP, and whatever the load.
OperationPtr SendBeside(Upstream& upstream, const Operation& operation, const Request& request,
                        WaitGroup& group) {
  OperationPtr sent = upstream.reactor().operations.Spawn(operation, request);
  sent->context.follows_earlier = true;
  // So that it takes the same connection, and keeps its place there.
  if (request.command != Command::kGet && request.command != Command::kGets)
    sent->hash = operation.hash;
  group.Expect(*sent);
  SendInDialect(upstream, *sent);
  return sent;
}

bool HasMeta(const Upstream& upstream) {
  return upstream.traits().has_meta && !upstream.traits().is_proxy;
}

Coroutine SendAfterMark(Upstream& upstream, Operation& operation) {
  const Marking marking = operation.context.marking;
  const auto [key, ttl_seconds] = MarkOf(operation);
  Request store{.command = Command::kSet, .key = key, .ttl = ttl_seconds};
  if (marking == Marking::kRestored || marking == Marking::kStored)
    store.flags = static_cast<uint32_t>(operation.request.cas);
  if (marking == Marking::kLongTombstone) store.flags = UnixSeconds(upstream);
  WaitGroup group;
  const OperationPtr mark = SendBeside(upstream, operation, store, group);
  group.Expect(operation);
  SendInDialect(upstream, operation);
  co_await group;
  operation.Finish();
}

Coroutine SendAfterCheck(Upstream& upstream, Operation& operation) {
  const Marking marking = operation.context.marking;
  WaitGroup group;
  const auto read = [&](Command command, std::string_view key) {
    return SendBeside(upstream, operation, {.command = command, .key = key}, group);
  };
  OperationPtr count;
  if (marking == Marking::kCheckSource) count = read(Command::kGets, BypassingKey(operation.hash));
  const OperationPtr flushing = read(Command::kGet, kFlushingKey);
  const OperationPtr mark =
      read(operation.request.cas != 0 ? Command::kGets : Command::kGet, MarkOf(operation).first);
  // The marks must be read first. On one connection, only a `get` could be moved ahead of them.
  const bool stays_behind = upstream.config().connections == 1 &&
                            operation.request.command == Command::kMetaGet && HasMeta(upstream);
  if (!stays_behind) co_await group;
  group.Expect(operation);
  SendInDialect(upstream, operation);
  co_await group;
  operation.attempt.marked = Counts(*mark, operation);
  operation.attempt.marked_earlier = mark->ok() && !operation.attempt.marked;
  if (marking == Marking::kCheckStored && operation.attempt.marked)
    operation.outcome.cas = CasInFlags(*mark, operation);
  operation.attempt.flushing = flushing->outcome.status != Status::kMiss;
  operation.attempt.missed = mark->ok() && mark->outcome.flags != 0;
  operation.attempt.just_missed =
      operation.attempt.missed &&
      std::abs(int64_t{UnixSeconds(upstream)} - mark->outcome.flags) <= kNoticeSeconds;
  if (count) operation.attempt.bypasses = BypassesIn(*count);
  operation.Finish();
}

// A write is counted before it is decided, so a count that is read later includes whichever made
// the value that `operation` has met.
Coroutine SendBeforeCount(Upstream& upstream, Operation& operation) {
  const bool stays_ahead = HasMeta(upstream) && !NeedsTranslation(operation, upstream.traits());
  WaitGroup group;
  group.Expect(operation);
  SendInDialect(upstream, operation);
  if (!stays_ahead) {
    co_await group;
    if (operation.failed()) co_return operation.Finish();
  }
  const OperationPtr count = SendBeside(
      upstream, operation, Probe(BypassingKey(operation.hash), field::kValue | field::kCas), group);
  co_await group;
  if (count->failed() && IsRead(operation.request))
    co_return operation.Fail(count->attempt.failure);
  operation.attempt.bypasses = BypassesIn(*count);
  operation.Finish();
}

}  // namespace

void SendWithMarks(Upstream& upstream, Operation& operation) {
  if (!NeedsMarks(upstream, operation)) return SendInDialect(upstream, operation);
  const Marking marking = operation.context.marking;
  if (ChangesBypassCount(marking)) return ChangeBypassCount(upstream, operation).Start();
  switch (marking) {
    case Marking::kThenBypasses: return SendBeforeCount(upstream, operation).Start();
    case Marking::kCheck:
    case Marking::kCheckBypass:
    case Marking::kCheckSource:
    case Marking::kCheckRestored:
    case Marking::kCheckStored: return SendAfterCheck(upstream, operation).Start();
    default: return SendAfterMark(upstream, operation).Start();
  }
}

}  // namespace carpool
