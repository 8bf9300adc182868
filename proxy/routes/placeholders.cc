#include "proxy/routes/placeholders.h"

#include <utility>

#include "proxy/routes/errands.h"
#include "proxy/routes/server_route.h"

namespace carpool {
namespace {

// Each round that is lost was won by another writer, so only a crowd on one key comes near this.
constexpr int kMaxRounds = 4096;

class Change {
 public:
  Change(Workshop& workshop, Route& route, Operation& operation)
      : workshop_(workshop),
        route_(route),
        operation_(operation),
        request_(AsMeta(operation.request)) {}

  Job Apply() {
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
    return workshop_.operations.Spawn(operation_, request);
  }

  Job Look() {
    look_ = Spawn(MetaRequest(Command::kMetaGet, request_.key, "scu"));
    co_await Ask(route_, *look_);
  }

  Job Send(Request request) {
    const OperationPtr attempt = Spawn(request);
    attempt->data.Append(operation_.data);
    attempt->origin.wants_token = request.meta.Has('C') && !request_.meta.Has('C');
    co_await Ask(route_, *attempt);
    operation_.TakeOutcome(*attempt);
  }

  // Stores over the item that the last look found, and no other if the server has cas values.
  Job SendOverLooked() {
    Request request = request_;
    if (request.mode == 'E' || request.mode == 'R') request.mode = 'S';
    if (look_->has_token()) request.meta.Add('C');
    request.cas = look_->outcome.cas;
    return Send(look_->has_token() || IsPlaceholder(*look_) ? request : request_);
  }

  Job Remove(uint64_t cas) {
    const OperationPtr removal = Spawn(Removal(request_.key, cas));
    co_await Ask(route_, *removal);
  }

  // A write that fails leaves no older value, and no lease.
  Job GiveUp() {
    const OperationPtr removal = Spawn(DeleteRequest(request_.key));
    co_await Ask(route_, *removal);
    operation_.TakeOutcome(*look_);
  }

  void Answer(Status status) {
    operation_.Rewind();
    operation_.outcome.status = status;
  }

  Status status() const { return operation_.outcome.status; }
  bool FoundNothing() const {
    return look_->outcome.status == Status::kMiss || IsPlaceholder(*look_);
  }
  bool lost_race() const { return status() == Status::kExists || status() == Status::kMiss; }

  Job Touch() {
    // A gat has been through a look of its own.
    if (!operation_.outcome.meta.Has('s')) {
      co_await Look();
      if (IsPlaceholder(*look_)) co_return Answer(Status::kMiss);
    }
    Request touch = request_;
    for (const char letter : {'s', 'c'}) touch.meta.Add(letter);
    co_await Send(touch);
    if (!IsPlaceholder(operation_)) co_return;
    // It came after the look, and would now outlive its lease.
    co_await Remove(operation_.outcome.cas);
    Answer(Status::kMiss);
  }

  Job Delete() {
    operation_.origin.minds_placeholders = true;
    co_await Look();
    co_await Send(request_);
    if (status() != Status::kError && IsPlaceholder(*look_)) Answer(Status::kMiss);
  }

  // memcached refuses to count on a placeholder, so nothing has been applied before the next round.
  Job Count() {
    for (uint64_t refused_cas = 0, round = 0; round < kMaxRounds; ++round) {
      co_await Send(request_);
      if (status() != Status::kError || operation_.failed()) co_return;
      co_await Look();
      const uint64_t cas = look_->outcome.cas;
      if (look_->failed()) co_return co_await GiveUp();
      if (IsPlaceholder(*look_)) co_await Remove(cas);
      if (FoundNothing() && !request_.meta.Has('N')) co_return Answer(Status::kMiss);
      if (!FoundNothing() && cas == refused_cas) co_return;
      refused_cas = cas;
    }
  }

  Job Swap() {
    co_await Send(request_);
    if (status() != Status::kExists) co_return;
    co_await Look();
    if (IsPlaceholder(*look_)) co_await Remove(look_->outcome.cas);
    if (FoundNothing()) Answer(Status::kMiss);
    if (look_->failed()) co_await GiveUp();
  }

  Job Add() {
    for (int round = 0; round < kMaxRounds; ++round) {
      co_await Send(request_);
      if (status() != Status::kNotStored) co_return;
      co_await Look();
      if (look_->failed()) co_return co_await GiveUp();
      if (look_->outcome.status == Status::kMiss) continue;
      if (!IsPlaceholder(*look_)) co_return;
      co_await SendOverLooked();
      if (!lost_race()) co_return;
    }
    Answer(Status::kNotStored);
  }

  // memcached looks for room before it looks for the key, as does a swap that cannot succeed.
  Job AnswerAbsent() {
    constexpr uint32_t kLeastItemLimit = 1024;
    if (request_.value_bytes >= kLeastItemLimit) {
      Request swap = AsMeta({.command = Command::kCas,
                             .value_bytes = request_.value_bytes,
                             .key = request_.key,
                             .cas = kVoidCas});
      if (request_.meta.Has('b')) swap.meta.Add('b');
      co_await Send(swap);
      if (operation_.refused()) co_return;
    }
    Answer(Status::kNotStored);
  }

  // replace, append and prepend.
  Job Extend() {
    for (int round = 0; round < kMaxRounds; ++round) {
      co_await Look();
      if (look_->ok() && !IsPlaceholder(*look_)) {
        co_await SendOverLooked();
        if (lost_race()) continue;
        co_return;
      }
      if (look_->failed()) co_return co_await GiveUp();
      // Also after a miss, since another replica may have the key.
      const OperationPtr removal = Spawn(Removal(request_.key, look_->outcome.cas));
      co_await Ask(route_, *removal);
      if (removal->failed()) co_return operation_.TakeOutcome(*removal);
      if (removal->outcome.status == Status::kExists) continue;
      if (!request_.meta.Has('N')) co_return co_await AnswerAbsent();
      co_await Send(request_);
      co_return;
    }
    operation_.SetFailure(Failure::kOverloaded);
  }

  Workshop& workshop_;
  Route& route_;
  Operation& operation_;
  Request request_;
  OperationPtr look_;
};

}  // namespace

Request LookFor(const Request& read, std::string_view flags) {
  Request look = MetaRequest(Command::kMetaGet, read.key, flags);
  const MetaFlags asked = AsMeta(read).meta;
  for (const char letter : asked.letters()) {
    if (letter != 'T') look.meta.Add(letter);
  }
  return look;
}

Request Removal(std::string_view key, uint64_t cas) {
  Request removal = MetaRequest(Command::kMetaDelete, key, "C");
  removal.cas = cas;
  return removal;
}

void PlaceholderScreen::Send(Operation& operation) {
  const Request meta = AsMeta(operation.request);
  const bool builds_on_item =
      meta.command == Command::kMetaArithmetic ||
      (meta.command == Command::kMetaSet && !IsUnconditional(meta) && !meta.meta.Has('C'));
  if (!builds_on_item) return next_.Send(operation);
  Screen(operation).Start();
}

Job PlaceholderScreen::Screen(Operation& operation) {
  co_await ChangeAsIfAbsent(workshop_, next_, operation);
  operation.Finish();
}

Job ChangeAsIfAbsent(Workshop& workshop, Route& route, Operation& operation) {
  Change change(workshop, route, operation);
  co_await change.Apply();
}

Job RefuseFill(Workshop& workshop, Route& route, Operation& operation, bool late) {
  workshop.counters.Add(Counter::kVoidFills);
  const std::string_view key = operation.request.key;
  const OperationPtr look =
      workshop.operations.Spawn(operation, MetaRequest(Command::kMetaGet, key, "vfscu"));
  co_await Ask(route, *look);
  Request removal = DeleteRequest(key);
  bool removes = !HoldsSame(*look, operation);
  if (IsPlaceholder(*look)) {
    // The fill of the lease that this voids will be refused too, and would void the next, for ever.
    // So the placeholder is renewed with a mark, and a marked one is spared.
    removal = Removal(key, look->outcome.cas);
    removal.meta.Add('I');
    removes = late || !look->outcome.meta.Has('X');
  }
  operation.Rewind();
  operation.outcome.status = Status::kNotStored;
  while (removes) {
    const OperationPtr sent = workshop.operations.Spawn(operation, removal);
    sent->origin.minds_placeholders |= removal.meta.Has('I');
    co_await Ask(route, *sent);
    if (sent->failed()) operation.TakeOutcome(*sent);
    // The lease was filled in between.
    removes = sent->outcome.status == Status::kExists && !IsUnconditional(removal);
    removal = DeleteRequest(key);
  }
}

}  // namespace carpool
