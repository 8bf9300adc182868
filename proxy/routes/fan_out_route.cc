#include "proxy/routes/fan_out_route.h"

#include <array>

#include "proxy/routing/first_of.h"
#include "proxy/routing/invalidation.h"
#include "proxy/routing/route_reader.h"
#include "proxy/routing/severity.h"

namespace carpool {
namespace {

using FanOutTargets = absl::InlinedVector<Route*, 8>;

// One request on its way to all children.
class FannedRequest {
 public:
  FannedRequest(ReactorContext& reactor, FanOutTargets children, FanOutReply reply)
      : reactor_(reactor), children_(std::move(children)), reply_(reply) {}

  Coroutine Run(Operation& operation, bool may_answer_early) {
    const Command command = ClassicCommand(operation.request);
    const bool writes = !KeepsValue(operation.request);
    const bool swaps = AsMeta(operation.request).meta.Has('C');
    for (Route* child : children_) {
      copies_.push_back(reactor_.operations.Spawn(operation, operation.request, &operation.data));
      next_.Send(*child, *copies_.back());
    }
    const Operation* chosen = nullptr;
    while (chosen == nullptr && reply_ != FanOutReply::kNone && next_.pending()) {
      co_await next_;
      if (!swaps) chosen = Choose(next_.taken());
    }
    const bool early = may_answer_early && next_.pending();
    if (early) {
      if (writes) reactor_.background.Begin(*copies_.front());
      Answer(operation, chosen);
    }
    while (next_.pending()) co_await next_;
    if (swaps) co_await SpreadSwap();
    for (size_t i = 1; chosen == nullptr && reply_ != FanOutReply::kNone; ++i)
      chosen = Choose(next_.taken().first(i));
    if (!IsRetrieval(command) && command != Command::kTouch) {
      const bool told_done = chosen != nullptr && chosen->ok();
      // An add that will be refused must not cost the holder its lock.
      if (told_done || command != Command::kAdd) co_await InvalidateDissenters();
    }
    if (!early) Answer(operation, chosen);
    if (early && writes) reactor_.background.End(*copies_.front());
  }

 private:
  using Replies = std::span<Operation* const>;

  static void Answer(Operation& operation, const Operation* chosen) {
    if (chosen == nullptr) return FinishWithNullReply(operation);
    operation.FinishAs(*chosen);
  }

  // Null while the last of those that are `done` does not settle it.
  const Operation* Choose(Replies done) const {
    const Operation& last = *done.back();
    const bool all = done.size() == copies_.size();
    switch (reply_) {
      case FanOutReply::kFirst: return &last == copies_.front().get() ? &last : nullptr;
      case FanOutReply::kFastest:
        return all || !(last.failed() || IsFailoverError(last)) ? &last : nullptr;
      case FanOutReply::kMajority:
        if (Votes(done, last) > copies_.size() / 2) return &last;
        if (!all) return nullptr;
        return *std::ranges::max_element(done, {}, [&](const Operation* it) {
          return std::pair(Votes(done, *it), SeverityOf(*it));
        });
      default:
        if (!all) return nullptr;
        return std::ranges::max_element(copies_, {},
                                        [](const OperationPtr& it) { return SeverityOf(*it); })
            ->get();
    }
  }

  static size_t Votes(Replies done, const Operation& candidate) {
    return std::ranges::count_if(done, [&](const Operation* it) {
      return it->outcome.status == candidate.outcome.status &&
             it->attempt.failure == candidate.attempt.failure;
    });
  }

  size_t FirstApplied() const {
    return std::ranges::find(copies_, true, &Operation::ok) - copies_.begin();
  }

  Coroutine SpreadSwap() {
    if (FirstApplied() == copies_.size()) co_return;
    const Operation& winner = *copies_[FirstApplied()];
    Request request = AsMeta(winner.request);
    request.meta = request.meta.Without("C");
    request.spares_item = false;
    if (ClassicCommand(winner.request) != Command::kCas || request.meta.Has('I'))
      request = DeleteRequest(request.key);
    absl::InlinedVector<OperationPtr, 8> spread(copies_.size());
    WaitGroup group;
    for (size_t i = 0; i < copies_.size(); ++i) {
      if (copies_[i]->ok() || copies_[i]->failed()) continue;
      const Buffer* data = IsStore(request.command) ? &winner.data : nullptr;
      spread[i] = reactor_.operations.Spawn(winner, request, data);
      group.Send(*children_[i], *spread[i]);
    }
    co_await group;
    for (size_t i = 0; i < copies_.size(); ++i) {
      if (spread[i] != nullptr)
        copies_[i]->TakeOutcome(IsFailoverError(*spread[i]) ? *spread[i] : winner);
    }
  }

  Coroutine InvalidateDissenters() {
    const size_t applied = FirstApplied();
    if (applied == copies_.size() && std::ranges::none_of(copies_, &Operation::failed)) co_return;
    FanOutTargets dissenters;
    for (size_t i = 0; i < copies_.size(); ++i) {
      const Operation& copy = *copies_[i];
      // Even a miss, which may be the worst of several replies.
      const bool gone = copy.outcome.status == Status::kMiss && IsUnconditional(copy.request);
      if (!copy.ok() && !copy.failed() && !gone) dissenters.push_back(children_[i]);
    }
    Route* const holder = applied < copies_.size() ? children_[applied] : nullptr;
    co_await InvalidateOthers(reactor_, *copies_.front(), dissenters, holder);
  }

  ReactorContext& reactor_;
  FanOutTargets children_;
  FanOutReply reply_;
  absl::InlinedVector<OperationPtr, 8> copies_;  // parallel to the children
  FirstOf next_;
};

Coroutine RunFanOut(ReactorContext& reactor, Operation& operation, FanOutTargets children,
                    FanOutReply reply, bool may_answer_early) {
  FannedRequest request(reactor, std::move(children), reply);
  co_await request.Run(operation, may_answer_early);
}

class FanOutRoute final : public ParentRoute {
 public:
  FanOutRoute(RouteContext& context, Routes children, FanOutReply reply)
      : ParentRoute(context, std::move(children)), reply_(reply) {}

  void Send(Operation& operation) override { FanOut(context_, operation, children_, reply_); }

 private:
  FanOutReply reply_;
};

}  // namespace

void FanOut(RouteContext& context, Operation& operation, std::span<Route* const> children,
            FanOutReply reply) {
  // A fill's token lives only as long as its operation.
  const bool detaches =
      reply != FanOutReply::kWorst && operation.context.token == nullptr && context.MayDetach();
  const Coroutine work =
      RunFanOut(context.reactor, operation, {children.begin(), children.end()}, reply, detaches);
  (detaches ? context.Detach(work) : Coroutine(work)).Start();
}

RouteSpec ReadFanOut(RouteReader& reader) {
  constexpr auto kNames =
      std::to_array<std::string_view>({"worst", "fastest", "first", "majority", "none"});
  size_t reply = 0;
  for (const Field& field : reader.Keys({"children", "reply"})) {
    if (field.name() != "reply") continue;
    reply = std::ranges::find(kNames, field.Text()) - kNames.begin();
    if (reply == kNames.size()) field.Reject("expected worst, fastest, first, majority or none");
  }
  return {.summary = "fan-out to all; the reply: " + std::string(kNames[reply]),
          .roles = role::kSeveralHomes | role::kHiddenErrors,
          .children = reader.Children(1),
          .build = Builds<FanOutRoute>(static_cast<FanOutReply>(reply)),
          .blurs_replies = "fan_out"};
}

}  // namespace carpool
