#include "proxy/client/pipeline.h"

#include <algorithm>

#include "proxy/client/record_stats.h"

namespace carpool {
namespace {

using State = Operation::QueueEntry::State;

// Whoever asks a second time is told that somebody else has won.
void RestoreWin(Outcome& outcome) {
  const MetaFlags told = std::exchange(outcome.meta, {});
  for (const char letter : told.letters()) outcome.meta.Add(letter == 'Z' ? 'W' : letter);
}

// Whether the TTL that it sets may have run out before a slow client has room to ask again.
bool ExpiresItem(const Request& request, const Engine& engine) {
  constexpr int64_t kSoonSeconds = 60;
  if (request.ttl == 0 || !ReturnsItem(request)) return false;
  return request.ttl - (request.ttl > kMaxRelativeTtl ? engine.UnixSeconds() : 0) < kSoonSeconds;
}

}  // namespace

void Pipeline::SetOutput(const Buffer* output) {
  budget_.set_output(output);
  drops_reads_ = output == nullptr;
  closed_ &= !drops_reads_;
}

Operation& Pipeline::Enqueue(OperationPtr operation) {
  if (open_++ == 0) {
    context_.reactor.peak_busy_clients =
        std::max(context_.reactor.peak_busy_clients, ++context_.reactor.busy_clients);
  }
  if (open_ > limits().interactive_keys) wide_ = was_wide_ = true;
  (empty() ? front_ : back_->entry.later) = operation.get();
  back_ = operation.release();
  if (unlinked_ == nullptr) unlinked_ = back_;
  back_->context.client = id_;
  back_->entry.arrived = context_.reactor.loop.now();
  budget_.Hold(back_->data.size());
  return *back_;
}

void Pipeline::Submit(OperationPtr submitted) {
  const bool reads = IsRead(submitted->request);
  if (drops_reads_ && reads) return;
  Operation& operation = Enqueue(std::move(submitted));
  operation.entry.is_marker =
      operation.request.key.starts_with(kMarkerPrefix) && context_.reactor.config->uses_markers();
  ++unfinished_;
  unfinished_writes_ += static_cast<int>(!reads);
  if (!reads && ExpiresItem(operation.request, context_.reactor.loop.engine()))
    order_.Pin(operation);
  unfinished_markers_ += static_cast<int>(operation.entry.is_marker);
  if (!operation.entry.is_marker && operation.request.command != Command::kFlushAll) {
    return Admit(operation);
  }
  barrier_ = &operation;
  Resume();
}

void Pipeline::SubmitAnswered(OperationPtr operation) {
  budget_.Hold(operation->body.size());
  Enqueue(std::move(operation)).entry.state = State::kDone;
  owner_.Schedule();
}

void Pipeline::Resume() {
  if (deferred_ > 0) RestartDeferred();
  while (!woken_.empty()) {
    Operation* operation = woken_.back();
    woken_.pop_back();
    StartInOrder(operation);
  }
  if (barrier_ == nullptr || barrier_->entry.state != State::kWaiting) return;
  if (!barrier_->entry.is_marker) {
    if (unfinished_ == 1) Start(*barrier_);
  } else if (unfinished_ == unfinished_markers_) {
    Admit(*std::exchange(barrier_, nullptr));
  }
}

void Pipeline::Admit(Operation& operation, size_t known_bytes) {
  budget_.Reserve(operation, known_bytes);
  TrafficClass traffic = wide_ ? TrafficClass::kWide : TrafficClass::kInteractive;
  if (operation.context.expected_bytes + operation.data.size() >= limits().large_value_bytes) {
    traffic = TrafficClass::kBulk;
  }
  operation.context.traffic = traffic;
  const bool changes_connection = std::exchange(last_traffic_, traffic) != traffic;
  if (unfinished_ > 1 && (unfinished_writes_ > 0 || changes_connection || !order_.empty())) {
    LinkAll();
    return StartInOrder(&operation);
  }
  Start(operation);
}

void Pipeline::LinkAll() {
  for (; unlinked_ != nullptr; unlinked_ = unlinked_->entry.later) {
    if (unlinked_->entry.state != State::kDone) order_.Link(*unlinked_);
  }
}

// And those on its key that waited for it.
void Pipeline::StartInOrder(Operation* operation) {
  while (operation != nullptr && operation != barrier_ &&
         operation->entry.state == State::kWaiting && order_.MayStart(*operation)) {
    Start(*std::exchange(operation, operation->entry.later_on_key));
  }
}

void Pipeline::Start(Operation& operation) {
  ++running_;
  operation.entry.state = State::kRunning;
  operation.entry.routes = context_.routes;
  operation.context.may_recall = IsRead(operation.request) && !operation.entry.is_marker;
  ++context_.routes->operations;
  operation.Then(*this);
  const auto [root, flush, pool] = context_.routes->Root(listener_);
  operation.entry.pool = pool;
  if (IsLeaseCommand(operation.request.command) && !root->GrantsLeases(operation)) {
    return operation.Fail(Failure::kNoLeases);
  }
  operation.context.direct_to = root;
  context_.reactor.background.SendInOrder(
      *(operation.request.command == Command::kFlushAll ? flush : root), operation);
}

bool Pipeline::GiveBackLeases() {
  for (OperationPtr& release : context_.leave(id_)) {
    release->entry.reply = "";
    ++unfinished_;
    ++unfinished_writes_;
    Start(Enqueue(std::move(release)));
  }
  return !empty();
}

void Pipeline::OnDone(Operation& operation, uint32_t /*note*/) {
  --running_;
  --operation.entry.routes->operations;
  budget_.Release(operation);
  owner_.Schedule();
  if (MustRunAgain(operation)) return Defer(operation);
  if (operation.entry.won) RestoreWin(operation.outcome);
  RecordPoolStats(operation);
  Complete(operation);
}

// A hit has changed nothing that asking again would not change in the same way.
bool Pipeline::MustRunAgain(const Operation& operation) const {
  if (operation.recalled() || operation.entry.overtakes) return true;
  return !budget_.Covers(operation, &operation == front_) && !operation.entry.pinned &&
         operation.ok() && ReturnsItem(operation.request);
}

void Pipeline::Defer(Operation& operation) {
  LinkAll();
  KeyOrder::OnDeferred(operation);
  ++deferred_;
  Operation::QueueEntry& entry = operation.entry;
  entry.state = State::kDeferred;
  entry.overtakes = false;
  entry.won |= operation.outcome.meta.Has('W');
  operation.context = {
      .client = id_,
      .draw = operation.context.draw,
      .expected_bytes = static_cast<uint32_t>(operation.ok() ? operation.body.size() : 0)};
  operation.Rewind();
}

void Pipeline::RestartDeferred() {
  for (Operation* operation = front_; operation != nullptr && deferred_ > 0;
       operation = operation->entry.later) {
    if (operation->entry.state != State::kDeferred) continue;
    // Later replies may have taken all the room, and they wait for this one.
    const bool is_due = operation == front_ && !budget_.backed_up();
    if (!drops_reads_ && !is_due && !budget_.HasRoom()) return;
    --deferred_;
    if (drops_reads_) {
      operation->entry.reply = "";
      Complete(*operation);
      owner_.Schedule();
    } else {
      context_.reactor.counters.Add(Counter::kRefetchedKeys);
      operation->entry.state = State::kWaiting;
      Admit(*operation, operation->context.expected_bytes);
    }
  }
}

void Pipeline::Complete(Operation& operation) {
  operation.entry.state = State::kDone;
  budget_.Hold(operation.body.size());
  --unfinished_;
  unfinished_writes_ -= static_cast<int>(!IsRead(operation.request));
  unfinished_markers_ -= static_cast<int>(operation.entry.is_marker);
  if (barrier_ == &operation) barrier_ = nullptr;
  Operation* next = order_.Unlink(operation);
  if (next != nullptr && next->entry.state == State::kWaiting) woken_.push_back(next);
}

OperationPtr Pipeline::PopDone() {
  if (empty() || front_->entry.state != State::kDone) return {};
  if (unlinked_ == front_) unlinked_ = front_->entry.later;
  OperationPtr operation(std::exchange(front_, front_->entry.later),
                         {&context_.reactor.operations});
  if (front_ != nullptr && front_->entry.later != nullptr) front_->entry.later->Prefetch();
  budget_.Free(operation->data.size() + operation->body.size());
  last_arrival_ = operation->entry.arrived;
  if (--open_ == 0) {
    --context_.reactor.busy_clients;
    wide_ = std::exchange(was_wide_, false);
  }
  return operation;
}

}  // namespace carpool
