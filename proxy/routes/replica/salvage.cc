#include "proxy/routes/replica/salvage.h"

#include <optional>
#include <string>
#include <vector>

#include "balancer/hash.h"

namespace carpool {
namespace {

bool Lowers(const Request& request) { return request.mode == 'D' || request.mode == '-'; }

// The number that an incr or decr began from, if its answer shows that.
std::optional<std::string> BaseOf(const Request& request, const Operation& decision) {
  const std::optional<uint64_t> result = CounterIn(decision);
  if (request.command != Command::kMetaArithmetic || !result || (Lowers(request) && *result == 0))
    return {};
  return std::to_string(Lowers(request) ? *result + request.delta : *result - request.delta);
}

uint64_t HashOfStep(const std::string& base, const std::string& value) {
  return Hash(base + " to " + value.substr(0, value.find(' ')));
}

// What the follower that gave `look` should hold. Null if that cannot be known. If its value has
// `bypassed` the primary, the write was decided on an outdated one.
std::optional<std::string> Reapply(const SubRequests& write, const Operation& decision,
                                   const Operation& look, bool bypassed) {
  const Request& request = write.request();
  const std::string value = look.body.ToString();
  // It may be a placeholder of some route below.
  if (value.empty()) return {};
  if (request.command == Command::kMetaArithmetic) {
    const std::optional<uint64_t> counter = CounterIn(look);
    if (request.meta.Has('T') || !counter) return {};
    const uint64_t base = *counter;
    const bool lowers = Lowers(request);
    const std::string result =
        std::to_string(lowers ? base - std::min(base, request.delta) : base + request.delta);
    const bool is_base = result == decision.body.ToString() && (!lowers || base >= request.delta);
    return is_base || bypassed ? std::optional(result) : std::nullopt;
  }
  const std::string own = write.write().data.ToString();
  if (Extends(request)) {
    const bool compares = request.meta.Has('C') && !request.guard_is_optional;
    if (compares || value.find(own) != std::string::npos) return {};
    return request.mode == 'A' ? value + own : own + value;
  }
  // Only a replace may follow whatever else has been stored meanwhile.
  return write.Replaces() || bypassed || value == own ? std::optional(own) : std::nullopt;
}

// A counter's value also counts if it is one step from where `decision` began. After more, it may
// include that.
Coroutine CheckBypass(const SubRequests& write, const Operation& decision,
                      const Replicas& followers, const Operation& look, bool& bypassed) {
  const std::string value = look.body.ToString();
  std::vector<uint64_t> hashes{Hash(value)};
  if (const auto base = BaseOf(write.request(), decision))
    hashes.push_back(HashOfStep(*base, value));
  for (const uint64_t hash : hashes) {
    for (Route* follower : write.Serving(followers)) {
      if (bypassed) co_return;
      const OperationPtr check = write.SpawnMarking(Marking::kCheckBypass, hash);
      co_await Ask(*follower, *check);
      bypassed = check->ok() && check->attempt.marked;
    }
  }
}

// Sets `raced` if another write has got in its way, and it may be tried again.
Coroutine TrySalvage(const SubRequests& write, Operation& decision, const Replicas& all,
                     const Replicas& followers, bool& saved, bool& raced) {
  Operations looks;
  co_await write.SendToEach(followers, write.Look(field::kAll), nullptr, looks);
  const auto* look = std::ranges::find_if(
      looks, [](const OperationPtr& it) { return IsCopiable(*it) && it->has_token(); });
  if (look == looks.end()) co_return;
  // No replica had the key before an add, so whatever one has now came after it.
  saved = write.Adds() && !(*look)->body.empty();
  if (saved) co_return;
  bool bypassed = false;
  if (!Reapply(write, decision, **look, bypassed))
    co_await CheckBypass(write, decision, followers, **look, bypassed);
  const std::optional<std::string> value = Reapply(write, decision, **look, bypassed);
  if (!value) co_return;

  const Request& request = write.request();
  const bool in_place = request.command != Command::kMetaSet || Extends(request);
  Request store =
      in_place ? StoreOf(**look, write.reactor().loop.engine().UnixSeconds()) : write.OwnStore();
  store.value_bytes = value->size();
  store.meta.Add('c');
  Buffer data;
  data.Append(*value);
  Route& keeper = *followers[look - looks.begin()];
  Replicas others = all;
  others.erase(std::ranges::find(others, &keeper));

  const auto swap_over = [&](const Operation& held) {
    OperationPtr swap = write.Spawn(StoreIfCas(store, held.outcome.cas), &data);
    // The value is partly older than this write, so a route below must not copy it blindly.
    swap->context.purpose = Purpose::kRepair;
    return swap;
  };
  const OperationPtr swap = swap_over(**look);
  co_await Ask(keeper, *swap);
  raced = swap->outcome.status == Status::kExists;
  if (!swap->has_token()) co_return;
  // The old value may be on its way to the others, and a write that builds on it on its way back.
  // The deletes stop the first, and a new cas value the second.
  Operations deletes;
  co_await write.DeleteFrom(others, deletes);
  const OperationPtr again = swap_over(*swap);
  co_await Ask(keeper, *again);
  saved = again->ok();
  if (request.command != Command::kMetaArithmetic) co_return;
  // A number shows whether the old value has come back over it.
  raced = again->outcome.status == Status::kExists && !bypassed;
  if (!saved) co_return;
  decision.body.Clear();
  decision.body.Append(*value);
}

}  // namespace

Coroutine MarkBypassingStep(const SubRequests& write, const Operation& decision, Route& primary) {
  const std::optional<std::string> base = BaseOf(write.request(), decision);
  if (!base) co_return;
  const std::string result = decision.body.ToString();
  const OperationPtr step = write.SpawnMarking(Marking::kBypass, HashOfStep(*base, result));
  const OperationPtr check = write.SpawnMarking(Marking::kCheckBypass, Hash(*base));
  WaitGroup group;
  group.Send(primary, *step);
  group.Send(primary, *check);
  co_await group;
  // What grows from such a value owes as little to the usual primary.
  if (!check->attempt.marked) co_return;
  const OperationPtr mark = write.SpawnMarking(Marking::kBypass, Hash(result));
  co_await Ask(primary, *mark);
}

Coroutine FindBypassed(const SubRequests& write, const Operation& decision,
                       const Replicas& followers, bool& found) {
  Operations looks;
  co_await write.SendToEach(followers, write.Look(field::kAll), nullptr, looks);
  for (const OperationPtr& look : looks) {
    if (!found && IsCopiable(*look)) co_await CheckBypass(write, decision, followers, *look, found);
  }
}

Coroutine Salvage(const SubRequests& write, Operation& decision, const Replicas& all,
                  const Replicas& followers, bool& saved) {
  bool raced = true;
  for (int tries = 0; tries < 3 && std::exchange(raced, false); ++tries)
    co_await TrySalvage(write, decision, all, followers, saved, raced);
}

}  // namespace carpool
