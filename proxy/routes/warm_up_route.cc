// A cold route that fills itself from a warm one.
//
// A miss leaves a placeholder in the cold route before the warm one is read, and the copy is stored
// only over that placeholder. Writes reach the warm route first, so one that the copy did not see
// finds the placeholder or the copy, and replaces it. The warm route decides whatever depends on
// what is stored, as a primary replica does, since only it has all keys.
#include "proxy/routes/lease/placeholders.h"
#include "proxy/routes/replica/replicated_write.h"
#include "proxy/routes/specs.h"
#include "proxy/routing/route_reader.h"

namespace carpool {
namespace {

class WarmUpRoute final : public ParentRoute, Continuation {
 public:
  WarmUpRoute(RouteContext& context, Routes children, const std::string& pool)
      : ParentRoute(context, std::move(children)), counters_(context.CountersOf(pool)) {}

  void Send(Operation& operation) override {
    const Request& request = operation.request;
    const bool plain_read = request.command == Command::kGet ||
                            (request.command == Command::kMetaGet && !request.meta.HasAny("cCNRT"));
    if (!plain_read) return AskWarm(operation).Start();
    operation.Then(*this);
    cold_.Send(operation);
  }

 private:
  void OnDone(Operation& operation, uint32_t /*note*/) override {
    if (IsCertainHit(operation)) {
      counters_.Add(PoolCounter::kColdHits);
    } else if (!operation.attempt.lost && !operation.recalled()) {
      return Fetch(operation).Start();
    }
    operation.Finish();
  }

  Coroutine Fetch(Operation& read) {
    FillToken token;
    token.any_replica = token.after_miss = true;
    OperationPtr look;
    if (!read.failed() && (read.ok() || warm_.Serves(read))) {
      look = Spawn(read, MakePlaceholder(ProbeFor(read.request, field::kSize | field::kCas),
                                         kPlaceholderSeconds));
      look->context.token = &token;
      co_await Ask(cold_, *look);
      if (look->ok() && !IsPlaceholder(*look)) {
        counters_.Add(PoolCounter::kColdHits);
        co_return read.FinishAs(*look);
      }
    }
    counters_.Add(PoolCounter::kColdMisses);
    const bool cold_failed = read.failed();
    const OperationPtr found = Spawn(read, ProbeFor(read.request, field::kAll & ~field::kCas));
    found->context.may_retry = !cold_failed && !read.context.follows_earlier;
    found->context.may_recall = read.context.may_recall;
    co_await Ask(warm_, *found);
    if (look != nullptr && look->ok()) co_await CopyIfUnchanged(*look, *found);
    if (look != nullptr && look->outcome.status == Status::kMiss && look->attempt.without_cas &&
        IsCopiable(*found)) {
      co_await CopyUnguarded(*look, *found);
    }
    if (IsPlaceholder(*found) || (found->failed() && !found->recalled() && !cold_failed)) {
      found->Rewind();
      found->outcome.status = Status::kMiss;
    }
    read.FinishAs(*found);
  }

  Coroutine CopyIfUnchanged(const Operation& placeholder, const Operation& found) {
    const OperationPtr copy = SpawnCopy(reactor_, placeholder, found);
    copy->context.purpose = Purpose::kFill;
    co_await Ask(cold_, *copy);
    if (IsCopiable(found) && copy->ok()) counters_.Add(PoolCounter::kCopies);
  }

  // With no placeholder, an add spares a racing store. A racing delete shows in the warm route
  // after it.
  Coroutine CopyUnguarded(const Operation& miss, const Operation& found) {
    Request request = StoreOf(found, reactor_.loop.engine().UnixSeconds());
    request.meta.Add('M');
    request.mode = 'E';
    const OperationPtr copy = Spawn(miss, request, &found.body);
    co_await Ask(cold_, *copy);
    if (!copy->ok()) co_return;
    counters_.Add(PoolCounter::kCopies);
    const OperationPtr check = Spawn(found, found.request);
    co_await Ask(warm_, *check);
    if (AreAlike(*check, found)) co_return;
    const OperationPtr removal = Spawn(found, DeleteRequest(found.request.key));
    co_await Ask(cold_, *removal);
  }

  Coroutine AskWarm(Operation& operation) {
    const Request meta = AsMeta(operation.request);
    const bool gets = meta.command == Command::kMetaGet;
    // Whoever asks for a lease or a size knows of placeholders.
    const bool hides = gets && !meta.meta.HasAny("NRs") &&
                       (!warm_.Serves(operation) || !IsRead(operation.request));
    const OperationPtr decided =
        Spawn(operation, hides ? meta : operation.request, &operation.data);
    if (hides) decided->request.meta.Add('s');
    decided->context.may_recall = operation.context.may_recall;
    if (IsRead(operation.request)) {
      co_await Ask(warm_.Serves(operation) ? warm_ : cold_, *decided);
    } else {
      WaitGroup group;
      group.Expect(*decided);
      WriteToReplicas(reactor_, *decided, {&warm_, &screened_cold_}).Start();
      co_await group;
    }
    if (hides && IsPlaceholder(*decided)) decided->outcome = {.status = Status::kMiss};
    // Without this, a key that is read only by gets, gat or with leases would never be copied.
    if (gets && operation.is_clients() && meta.meta.Has('v') && IsCertainHit(*decided) &&
        !decided->outcome.meta.HasAny("WZ")) {
      const OperationPtr probe = Spawn(operation, MetaRequest(Command::kMetaGet, meta.key));
      co_await Ask(*this, *probe);
    }
    operation.FinishAs(*decided);
  }

  Route& cold_ = *children_[0];
  Route& warm_ = *children_[1];
  PoolCounters& counters_;
  HidePlaceholdersRoute screened_cold_{context_, {&cold_}};  // decides while the warm route is down
};

}  // namespace

RouteSpec WarmUpSpec(RouteChild cold, RouteChild warm, const std::string& pool) {
  cold.roles |= role::kCold;
  warm.roles |= role::kWarm;
  warm.label = "on a miss, warm pool";
  return {.roles = role::kSeveralHomes | role::kHiddenErrors,
          .children = {std::move(cold), std::move(warm)},
          .redundant = true,
          .orders_deletes = true,
          .build = Builds<WarmUpRoute>(pool)};
}

RouteSpec ReadWarmUp(RouteReader& reader) {
  reader.Keys({"children"});
  const std::vector<RouteChild> children = reader.Children(2, 2);
  return WarmUpSpec(children[0], children[1], reader.pool());
}

}  // namespace carpool
