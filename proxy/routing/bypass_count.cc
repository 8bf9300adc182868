#include "proxy/routing/bypass_count.h"

#include "proxy/core/marks.h"
#include "proxy/routing/dialect.h"
#include "proxy/routing/requests.h"

namespace carpool {
namespace {

// The high half counts the writes under way, and the low half all since it was last settled.
constexpr uint64_t kOneUnderWay = uint64_t{1} << 32;

Request Change(const Operation& operation, std::string_view key) {
  if (operation.context.marking == Marking::kSettleBypasses) {
    return {.command = Command::kCas,
            .value_bytes = 1,
            .key = key,
            .ttl = kBypassSeconds,
            .cas = operation.request.cas};
  }
  if (operation.context.marking == Marking::kEndBypass)
    return {.command = Command::kDecr, .key = key, .delta = kOneUnderWay};
  Request begin = MetaRequest(Command::kMetaArithmetic, key, "NJD");
  begin.delta = begin.initial = kOneUnderWay + 1;
  begin.vivify_ttl = kBypassSeconds;
  return begin;
}

Coroutine Exchange(Upstream& upstream, Operation& sent) {
  WaitGroup group;
  group.Expect(sent);
  SendInDialect(upstream, sent);
  co_await group;
}

}  // namespace

Coroutine ChangeBypassCount(Upstream& upstream, Operation& operation) {
  OperationPool& pool = upstream.reactor().operations;
  const std::string key = BypassingKey(operation.hash);
  const OperationPtr change = pool.Spawn(operation, Change(operation, key));
  if (change->request.command == Command::kCas) change->data.Append("0");
  co_await Exchange(upstream, *change);
  if (change->failed()) co_return operation.Fail(change->attempt.failure);
  // It must outlast the last write. But one that a dead proxy has left under way must end.
  if (const uint64_t count = CounterIn(*change).value_or(0); count > 1 && count < kOneUnderWay) {
    const OperationPtr renewal =
        pool.Spawn(operation, {.command = Command::kTouch, .key = key, .ttl = kBypassSeconds});
    co_await Exchange(upstream, *renewal);
  }
  operation.outcome = {.status = Status::kOk};
  operation.Finish();
}

Bypasses BypassesIn(const Operation& read) {
  const std::optional<uint64_t> count = CounterIn(read);
  if (!count) return {};
  return {.cas = read.outcome.cas, .under_way = *count >= kOneUnderWay, .unsettled = *count > 0};
}

}  // namespace carpool
