// Reads from its children in turn until one hits. The first child decides a write, and the others
// then lose the key. A delete goes to all.
//
// With a refill, a later child's hit is added to the first, and that child is then read again.
// Since deletes go from last to first, one that the add has undone shows in that second read.
#include <optional>

#include "proxy/routing/invalidation.h"
#include "proxy/routing/requests.h"
#include "proxy/routing/route_reader.h"
#include "proxy/routing/severity.h"

namespace carpool {
namespace {

class MissFailoverRoute final : public SingleWriterRoute {
 public:
  MissFailoverRoute(RouteContext& context, Routes children, const std::vector<RouteChild>& specs,
                    bool prefers_misses, std::optional<int32_t> refill_ttl)
      : SingleWriterRoute(context, std::move(children), specs),
        prefers_misses_(prefers_misses),
        refill_ttl_(refill_ttl) {}

  void Send(Operation& operation) override {
    if (IsRetrieval(ClassicCommand(operation.request))) return Read(operation).Start();
    if (IsStore(operation.request.command) || !IsUnconditional(operation.request))
      return Write(operation).Start();
    Delete(operation).Start();
  }

 private:
  Coroutine Read(Operation& read) {
    bool missed = false;
    size_t child = 0;
    for (;; ++child) {
      co_await Ask(*children_[child], read);
      missed |= read.outcome.status == Status::kMiss;
      if (read.ok() || read.recalled() || child + 1 == children_.size()) break;
      read.Rewind();
    }
    if (prefers_misses_ && missed && !read.ok() && !read.recalled()) {
      read.Rewind();
      read.outcome.status = Status::kMiss;
    }
    if (refill_ttl_ && child > 0 && read.ok()) co_await Refill(read, *children_[child]);
    read.Finish();
  }

  Coroutine Refill(Operation& read, Route& source) {
    const Request meta = AsMeta(read.request);
    if (!meta.meta.Has('v') || !IsSettled(read) || meta.command != Command::kMetaGet) co_return;
    Request request = AsMeta({.command = Command::kAdd,
                              .value_bytes = static_cast<uint32_t>(read.body.size()),
                              .key = meta.key,
                              .flags = read.outcome.flags,
                              .ttl = meta.meta.Has('T') ? meta.ttl : refill_ttl_.value_or(0)});
    if (meta.meta.Has('b')) request.meta.Add('b');
    OperationPtr add = Spawn(read, request, &read.body);
    if (!meta.meta.Has('f')) {
      const OperationPtr look = Spawn(read, Probe(meta.key, field::kValue));
      co_await Ask(source, *look);
      add->request.flags = look->outcome.flags;
    }
    if (!meta.meta.Has('c') && context_.MayDetach()) {
      co_return context_.Detach(AddInBackground(std::move(add), source)).Start();
    }
    co_await Add(*add, source);
    // Only the first child's cas value is of any use to a write.
    if (!meta.meta.Has('c') || add->failed()) co_return;
    read.Rewind();
    co_await Ask(first_, read);
  }

  Coroutine AddInBackground(OperationPtr add, Route& source) {
    reactor_.background.Begin(*add);
    co_await Add(*add, source);
    reactor_.background.End(*add);
  }

  Coroutine Add(Operation& add, Route& source) {
    add.context.token = nullptr;
    co_await Ask(first_, add);
    if (!add.ok()) co_return;
    const OperationPtr check = Spawn(add, Probe(add.request.key, field::kValue));
    co_await Ask(source, *check);
    if (!HoldsSame(*check, add))
      co_await InvalidateOthers(reactor_, add, {children_.data(), 1}, nullptr);
  }

  Coroutine Write(Operation& write) {
    co_await Ask(first_, write);
    const RouteList others(children_.begin() + 1, children_.end());
    co_await Settle(write, first_, others);
    // A refill may have come after the delete that the first child was owed.
    if (refill_ttl_ && write.failed())
      co_await InvalidateOthers(reactor_, write, {children_.data(), 1}, nullptr);
    write.Finish();
  }

  Coroutine Delete(Operation& removal) {
    absl::InlinedVector<OperationPtr, 8> copies(children_.size());
    WaitGroup group;
    for (size_t i = copies.size(); i-- > 0;) {
      copies[i] = Spawn(removal, removal.request);
      if (i == 0 && refill_ttl_) co_await group;
      group.Send(*children_[i], *copies[i]);
    }
    co_await group;
    const auto severity = [](const OperationPtr& copy) { return SeverityOf(*copy); };
    const Operation& best = **std::ranges::min_element(copies, {}, severity);
    const Operation& usual = best.ok() || prefers_misses_ ? best : *copies.back();
    removal.FinishAs(refill_ttl_ ? *copies.front() : usual);
  }

  Route& first_ = *children_[0];
  bool prefers_misses_;
  std::optional<int32_t> refill_ttl_;
};

}  // namespace

RouteSpec ReadMissFailover(RouteReader& reader) {
  bool prefers_misses = true;
  std::optional<int32_t> refill_ttl;
  for (const Field& field : reader.Keys({"children", "prefer_misses", "refill_ttl"})) {
    if (field.name() == "prefer_misses") field.Check(ReadBool(field.Text(), prefers_misses));
    if (field.name() == "refill_ttl") field.Check(ReadTtl(field.Text(), 0, refill_ttl.emplace()));
  }
  const std::vector<RouteChild> children = reader.Children(1);
  return {.summary = "miss failover; each is read until one hits, and the first takes the writes",
          .roles = role::kSeveralHomes | role::kHiddenErrors,
          .children = children,
          .orders_deletes = true,
          .build = Builds<MissFailoverRoute>(children, prefers_misses, refill_ttl)};
}

}  // namespace carpool
