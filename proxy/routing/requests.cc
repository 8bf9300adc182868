#include "proxy/routing/requests.h"

#include <algorithm>
#include <utility>

#include "protocol/tokens.h"

namespace carpool {
namespace {

Request MetaGet(std::string_view key, unsigned fields) {
  Request probe = MetaRequest(Command::kMetaGet, key, (fields & field::kValue) != 0 ? "vf" : "");
  if ((fields & field::kTtl) != 0) probe.meta.Add('t');
  if ((fields & field::kSize) != 0) probe.meta.Add('s');
  // They tell a guard from a value.
  if ((fields & field::kSize) != 0) probe.meta.Add('f');
  if ((fields & field::kCas) != 0) probe.meta.Add('c');
  return probe;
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

void CapTtl(Request& request, int32_t cap_seconds, int64_t unix_now) {
  const auto cap = [&](int32_t& ttl) {
    const int64_t remaining = ttl > kMaxRelativeTtl ? ttl - unix_now : ttl;
    // Never a date, which the server would read by its own clock.
    ttl = ttl == 0 ? cap_seconds
                   : TtlForCopy(std::clamp<int64_t>(remaining, 0, cap_seconds), unix_now);
  };
  if (request.command == Command::kMetaSet) request.meta.Add('T');
  cap(request.ttl);
  cap(request.vivify_ttl);
}

Request Probe(std::string_view key, unsigned fields) {
  Request probe = MetaGet(key, fields);
  probe.meta.Add('u');
  return probe;
}

Request ProbeFor(const Request& read, unsigned fields) {
  Request probe = MetaGet(read.key, fields);
  const MetaFlags asked = AsMeta(read).meta.Without("T");
  for (const char letter : asked.letters()) probe.meta.Add(letter);
  return probe;
}

// N comes first, or memcached reports the TTL of a new placeholder before it has one.
Request MakePlaceholder(Request probe, int32_t ttl_seconds) {
  const MetaFlags asked = std::exchange(probe.meta, MetaFlags("N"));
  for (const char letter : asked.letters()) probe.meta.Add(letter);
  probe.vivify_ttl = ttl_seconds;
  probe.guard_is_optional = true;
  return probe;
}

Request MakeGuard(std::string_view key, int32_t seconds) {
  Request guard = MetaRequest(Command::kMetaSet, key, "FTMc");
  guard.mode = 'E';
  guard.flags = kGuardFlags;
  guard.ttl = seconds;
  return guard;
}

Request StoreOf(const Operation& found, int64_t unix_now) {
  Request store = MetaRequest(Command::kMetaSet, found.request.key, "FT");
  store.flags = found.outcome.flags;
  store.value_bytes = found.body.size();
  store.ttl = TtlForCopy(found.outcome.ttl, unix_now);
  return store;
}

Request StoreIfCas(Request store, uint64_t cas) {
  store.meta.Add('C');
  store.cas = cas;
  return store;
}

Request DeleteIfCas(std::string_view key, uint64_t cas) {
  return StoreIfCas(MetaRequest(Command::kMetaDelete, key), cas);
}

std::optional<Request> SizeCheck(const Request& store) {
  constexpr uint32_t kFitsAnyServer = 512;  // -I is at least 1k
  if (store.value_bytes <= kFitsAnyServer) return {};
  Request swap = AsMeta(VoidSwap(store.key, store.value_bytes));
  if (store.meta.Has('b')) swap.meta.Add('b');
  return swap;
}

// memcached pads a number that has shrunk.
std::optional<uint64_t> CounterIn(const Operation& answer) {
  const std::string value = answer.body.ToString();
  uint64_t number = 0;
  if (!answer.ok() || !ParseExact(value.substr(0, value.find(' ')), number)) return {};
  return number;
}

OperationPtr SpawnCopy(ReactorContext& reactor, const Operation& look, const Operation& found) {
  if (!IsCopiable(found))
    return reactor.operations.Spawn(look, DeleteIfCas(look.request.key, look.outcome.cas));
  Request store = StoreIfCas(StoreOf(found, reactor.loop.engine().UnixSeconds()), look.outcome.cas);
  // An item remembers how its key was spelt when it was stored.
  if (look.request.meta.Has('b')) store.meta.Add('b');
  store.guard_is_optional = true;
  return reactor.operations.Spawn(look, store, &found.body);
}

}  // namespace carpool
