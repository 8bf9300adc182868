#include "proxy/routes/lease/placeholders.h"

namespace carpool {
namespace {

// Each round that is lost was won by another writer, so only a crowd on one key comes near this.
constexpr int kMaxRounds = 4096;

class Change {
 public:
  Change(ReactorContext& reactor, Route& route, Operation& operation, Absent absent)
      : reactor_(reactor),
        route_(route),
        operation_(operation),
        request_(AsMeta(operation.request)),
        absent_(absent) {}

  Coroutine Apply() {
    switch (request_.command) {
      case Command::kMetaGet: return Touch();
      case Command::kMetaDelete: return Delete();
      case Command::kMetaArithmetic: return Count();
      default: break;
    }
    if (request_.meta.Has('C')) return Swap();
    return request_.mode == 'E' ? Add() : Extend();
  }

 private:
  OperationPtr Spawn(const Request& request) {
    return reactor_.operations.Spawn(operation_, request);
  }

  Coroutine Look() {
    look_ = Spawn(Probe(request_.key, field::kSize | field::kCas));
    co_await Ask(route_, *look_);
  }

  Coroutine Send(Request request) {
    const OperationPtr attempt = Spawn(request);
    attempt->data.Append(operation_.data);
    attempt->request.guard_is_optional |= request.meta.Has('C') && !request_.meta.Has('C');
    attempt->request.minds_placeholders |= Extends(request) && absent_ != Absent::kGuard;
    co_await Ask(route_, *attempt);
    operation_.TakeOutcome(*attempt);
  }

  // Stores over the item that the last look found, and no other if the server has cas values.
  Coroutine SendOverLooked() {
    Request request = request_;
    if (request.mode == 'E' || request.mode == 'R') request.mode = 'S';
    if (look_->has_token()) request.meta.Add('C');
    request.cas = look_->outcome.cas;
    return Send(look_->has_token() || IsAbsent(*look_) ? request : request_);
  }

  Coroutine Remove(uint64_t cas) {
    const OperationPtr removal = Spawn(DeleteIfCas(request_.key, cas));
    co_await Ask(route_, *removal);
  }

  // A write that fails leaves no older value, and no lease.
  Coroutine GiveUp() {
    const OperationPtr removal = Spawn(DeleteRequest(request_.key));
    co_await Ask(route_, *removal);
    operation_.TakeOutcome(*look_);
  }

  void Answer(Status status) {
    operation_.Rewind();
    operation_.outcome.status = status;
  }

  bool IsAbsent(const Operation& look) const {
    return (absent_ != Absent::kGuard && IsPlaceholder(look)) ||
           (absent_ != Absent::kPlaceholder && IsGuard(look));
  }
  Status status() const { return operation_.outcome.status; }
  bool FoundNothing() const { return look_->outcome.status == Status::kMiss || IsAbsent(*look_); }
  bool lost_race() const { return status() == Status::kExists || status() == Status::kMiss; }

  Coroutine Touch() {
    // A gat has been through a look of its own.
    if (!operation_.outcome.meta.Has('s')) {
      co_await Look();
      if (IsAbsent(*look_)) co_return Answer(Status::kMiss);
    }
    Request touch = request_;
    for (const char letter : {'s', 'f', 'c'}) touch.meta.Add(letter);
    co_await Send(touch);
    if (!IsAbsent(operation_)) co_return;
    // It came after the look, and would now outlive its lease.
    co_await Remove(operation_.outcome.cas);
    Answer(Status::kMiss);
  }

  Coroutine Delete() {
    operation_.context.purpose = Purpose::kLease;
    co_await Look();
    co_await Send(request_);
    if (status() != Status::kError && IsAbsent(*look_)) Answer(Status::kMiss);
  }

  // memcached refuses to count on a placeholder, so nothing has been applied before the next round.
  Coroutine Count() {
    for (uint64_t refused_cas = 0, round = 0; round < kMaxRounds; ++round) {
      co_await Send(request_);
      if (status() != Status::kError || operation_.failed()) co_return;
      co_await Look();
      const uint64_t cas = look_->outcome.cas;
      if (look_->failed()) co_return co_await GiveUp();
      if (IsAbsent(*look_)) co_await Remove(cas);
      if (FoundNothing() && !request_.meta.Has('N')) co_return Answer(Status::kMiss);
      if (!FoundNothing() && round > 0 && cas == refused_cas) co_return;
      refused_cas = cas;
    }
  }

  Coroutine Swap() {
    // A route above may have taken a placeholder for a value to append to.
    if (Extends(request_)) {
      co_await Look();
      if (look_->failed()) co_return co_await GiveUp();
      if (IsAbsent(*look_)) co_await Remove(look_->outcome.cas);
    }
    co_await Send(request_);
    if (status() != Status::kExists) co_return;
    co_await Look();
    if (IsAbsent(*look_)) co_await Remove(look_->outcome.cas);
    if (FoundNothing()) Answer(Status::kMiss);
    if (look_->failed()) co_await GiveUp();
  }

  Coroutine Add() {
    for (int round = 0; round < kMaxRounds; ++round) {
      co_await Send(request_);
      // A server without cas values refuses every guard.
      if (status() != Status::kNotStored || request_.flags == kGuardFlags) co_return;
      co_await Look();
      if (look_->failed()) co_return co_await GiveUp();
      if (look_->outcome.status == Status::kMiss) continue;
      if (!IsAbsent(*look_)) co_return;
      co_await SendOverLooked();
      if (!lost_race()) co_return;
    }
    Answer(Status::kNotStored);
  }

  Coroutine AnswerAbsent() {
    if (const std::optional<Request> check = SizeCheck(request_)) {
      co_await Send(*check);
      if (operation_.refused()) co_return;
    }
    Answer(Status::kNotStored);
  }

  // replace, append and prepend.
  Coroutine Extend() {
    for (int round = 0; round < kMaxRounds; ++round) {
      co_await Look();
      if (look_->ok() && !IsAbsent(*look_)) {
        co_await SendOverLooked();
        if (lost_race()) continue;
        co_return;
      }
      if (look_->failed()) co_return co_await GiveUp();
      // Also after a miss, since another replica may have the key.
      const OperationPtr removal = Spawn(DeleteIfCas(request_.key, look_->outcome.cas));
      co_await Ask(route_, *removal);
      if (removal->failed()) co_return operation_.TakeOutcome(*removal);
      if (removal->outcome.status == Status::kExists) continue;
      if (!request_.meta.Has('N')) co_return co_await AnswerAbsent();
      co_await Send(request_);
      co_return;
    }
    co_await GiveUp();
    operation_.Rewind();
    operation_.SetFailure(Failure::kOverloaded);
  }

  ReactorContext& reactor_;
  Route& route_;
  Operation& operation_;
  Request request_;
  Absent absent_;
  OperationPtr look_;
};

}  // namespace

void HidePlaceholdersRoute::Send(Operation& operation) {
  const Request meta = AsMeta(operation.request);
  const bool builds_on_item = meta.command == Command::kMetaArithmetic ||
                              (meta.command == Command::kMetaSet && !IsUnconditional(meta) &&
                               (!meta.meta.Has('C') || Extends(meta)));
  if (!builds_on_item) return children_[0]->Send(operation);
  ChangeAndFinish(operation).Start();
}

Coroutine HidePlaceholdersRoute::ChangeAndFinish(Operation& operation) {
  co_await ChangeAsIfAbsent(reactor_, *children_[0], operation);
  operation.Finish();
}

Coroutine ChangeAsIfAbsent(ReactorContext& reactor, Route& route, Operation& operation,
                           Absent absent) {
  Change change(reactor, route, operation, absent);
  co_await change.Apply();
}

Coroutine RefuseFill(ReactorContext& reactor, Route& route, Operation& operation, bool late) {
  reactor.counters.Add(kVoidFills);
  const std::string_view key = operation.request.key;
  const OperationPtr look =
      reactor.operations.Spawn(operation, Probe(key, field::kAll & ~field::kTtl));
  co_await Ask(route, *look);
  Request removal = DeleteRequest(key);
  bool removes = !HoldsSame(*look, operation);
  if (IsPlaceholder(*look)) {
    // The fill of the lease that this voids will be refused too, and would void the next, for ever.
    // So the placeholder is renewed with a mark, and a marked one is spared.
    removal = DeleteIfCas(key, look->outcome.cas);
    removal.meta.Add('I');
    removes = late || !look->outcome.meta.Has('X');
  }
  operation.Rewind();
  operation.outcome.status = Status::kNotStored;
  while (removes) {
    const OperationPtr sent = reactor.operations.Spawn(operation, removal);
    if (removal.meta.Has('I')) sent->context.purpose = Purpose::kLease;
    co_await Ask(route, *sent);
    if (sent->failed()) operation.TakeOutcome(*sent);
    // The lease was filled in between.
    removes = sent->outcome.status == Status::kExists && !IsUnconditional(removal);
    removal = DeleteRequest(key);
  }
}

}  // namespace carpool
