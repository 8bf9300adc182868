#include "proxy/client/pipeline.h"

#include <algorithm>

#include "proxy/client/tally.h"

namespace carpool {
namespace {

// The size of a reply is not known until it comes, and a shared upstream is never paused. So the
// depth is what bounds a client's memory: it starts low, and grows only while replies are small.
constexpr int kMaxDepth = 128;
constexpr int kLeastDepth = 2;

bool IsBarrier(const Operation& operation) {
  return operation.request.command == Command::kFlushAll;
}

bool IsMarker(const Operation& operation) {
  return operation.request.key.starts_with(kMarkerPrefix);
}

}  // namespace

Operation& Pipeline::Enqueue(OperationPtr operation) {
  if (open_++ == 0) {
    lobby_.peak_busy_clients = std::max(lobby_.peak_busy_clients, ++lobby_.busy_clients);
  }
  (empty() ? front_ : back_->ticket.later) = operation.get();
  back_ = operation.release();
  back_->ticket.arrived = lobby_.workshop.loop.now();
  held_bytes_ += back_->data.size() + back_->body.size();
  return *back_;
}

void Pipeline::Submit(OperationPtr operation) {
  if (drops_reads_ && IsRead(operation->request)) return;
  operation->origin.client = id_;
  waiting_ = &Enqueue(std::move(operation));
  Resume();
}

void Pipeline::SubmitAnswered(OperationPtr operation) {
  Enqueue(std::move(operation)).ticket.done = true;
  owner_.Schedule();
}

void Pipeline::Resume() {
  if (waiting_ == nullptr || !MayStart(*waiting_)) return;
  Start(*std::exchange(waiting_, nullptr));
}

void Pipeline::Start(Operation& operation) {
  const bool writes = !IsRead(operation.request);
  running_writes_ += static_cast<int>(writes);
  operation.ticket.routes = lobby_.routes;
  ++lobby_.routes->operations;
  operation.Then(*this, static_cast<uint32_t>(writes));
  const auto [root, pool] = lobby_.routes->Root(listener_);
  operation.ticket.pool = pool;
  if (IsLeaseCommand(operation.request.command) && !root->GrantsLeases(operation)) {
    return operation.Fail(Failure::kNoLeases);
  }
  root->Send(operation);
}

bool Pipeline::GiveBackLeases() {
  for (OperationPtr& release : lobby_.leave(id_)) {
    release->ticket.reply = "";
    Enqueue(std::move(release));
    Start(*back_);
  }
  return !empty();
}

bool Pipeline::MayStart(Operation& operation) const {
  const bool reads = IsRead(operation.request);
  const bool is_marker = IsMarker(operation) && lobby_.workshop.config->uses_markers();
  if (reads && running_writes_ == 0 && !is_marker) return true;
  bool follows_write = false;
  for (const Operation* earlier = front_; earlier != &operation; earlier = earlier->ticket.later) {
    if (earlier->ticket.done) continue;
    if (IsBarrier(operation) || IsBarrier(*earlier)) return false;
    if (is_marker && !IsMarker(*earlier)) return false;
    if (earlier->hash != operation.hash || (reads && IsRead(earlier->request))) continue;
    if (!earlier->origin.in_wire_order || earlier->ticket.routes != lobby_.routes) return false;
    follows_write = true;
  }
  // A retry could read the key before the failed write's delete has reached the server.
  operation.origin.may_retry = !follows_write;
  operation.origin.follows_write = follows_write;
  return true;
}

void Pipeline::OnDone(Operation& operation, uint32_t note) {
  operation.ticket.done = true;
  TallyForPool(operation);
  --operation.ticket.routes->operations;
  running_writes_ -= static_cast<int>(note);
  held_bytes_ += operation.body.size();

  large_reply_bytes_ =
      std::max(operation.body.size(), large_reply_bytes_ - large_reply_bytes_ / 16);
  depth_ = std::min(depth_ + 1, kMaxDepth);
  if (large_reply_bytes_ * depth_ > kBudgetBytes) {
    depth_ = std::max(kLeastDepth, static_cast<int>(kBudgetBytes / large_reply_bytes_));
  }
  owner_.Schedule();
}

OperationPtr Pipeline::PopDone() {
  if (empty() || !front_->ticket.done) return {};
  OperationPtr operation(std::exchange(front_, front_->ticket.later),
                         {&lobby_.workshop.operations});
  if (front_ != nullptr) front_->Prefetch();
  held_bytes_ -= operation->data.size() + operation->body.size();
  last_arrival_ = operation->ticket.arrived;
  if (--open_ == 0) --lobby_.busy_clients;
  return operation;
}

}  // namespace carpool
