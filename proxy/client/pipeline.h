// One client's open operations, in the order asked. Whatever its protocol, it starts each as soon
// as the order of its key and the client's budget allow.
//
// Two things wait for more than their own key, and nothing is admitted behind them. flush_all waits
// for everything. A remote marker is read only after the keys before it have missed.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "proxy/client/client_context.h"
#include "proxy/client/key_order.h"
#include "proxy/client/reply_budget.h"
#include "proxy/core/operation.h"

namespace carpool {

class Pipeline final : Continuation {
 public:
  // Schedules `owner` whenever there may be something to write or to start.
  Pipeline(ClientContext& context, uint64_t id, size_t listener, Task& owner)
      : context_(context), id_(id), listener_(listener), owner_(owner) {}

  // Where its replies wait to be sent. With null nobody will hear them, so from then on only writes
  // are carried out.
  void SetOutput(const Buffer* output);

  // Readers begin no further request, for as long as there is an output.
  void Close() { closed_ = !drops_reads_; }
  bool closed() const { return closed_; }

  uint64_t id() const { return id_; }
  size_t listener() const { return listener_; }
  bool empty() const { return front_ == nullptr; }
  size_t held_bytes() const { return budget_.held_bytes(); }
  size_t footprint() const { return held_bytes() + open_ * sizeof(Operation); }
  // Whether no server's reply will wake the owner.
  bool idle() const { return running_ == 0; }
  bool backed_up() const { return budget_.backed_up(); }
  bool has_deferred() const { return deferred_ > 0; }

  bool HasRoom() const {
    const ReactorContext& reactor = context_.reactor;
    if (reactor.short_of_memory) return empty() && budget_.unsent_bytes() == 0;
    return barrier_ == nullptr && deferred_ == 0 && budget_.HasRoom() && order_.MayPin() &&
           (open_ < limits().interactive_keys ||
            (open_ < kMaxOpenKeys && reactor.operations.in_use() < reactor.max_operations));
  }

  // Says that roughly this many are about to be submitted, so that all of them take one connection.
  void Expect(size_t keys) { wide_ |= keys > limits().interactive_keys; }
  void Submit(OperationPtr submitted);
  // Queues an operation that has its outcome already.
  void SubmitAnswered(OperationPtr operation);
  // Starts the operations that wait, if now they may.
  void Resume();

  // For a client that has ended. Returns whether that has opened operations, which have no reply.
  bool GiveBackLeases();
  // The oldest operation, if it is done.
  OperationPtr PopDone();
  // If the oldest operation came in the same turn as the one popped last, when that was.
  std::optional<Instant> UnfinishedBurst() const {
    if (empty() || front_->entry.arrived != last_arrival_) return {};
    return last_arrival_;
  }

 private:
  static constexpr size_t kMaxOpenKeys = (size_t{12} << 20) / sizeof(Operation);

  const FlowLimits& limits() const { return context_.reactor.config->flow; }
  void OnDone(Operation& operation, uint32_t note) override;
  Operation& Enqueue(OperationPtr operation);
  void Admit(Operation& operation, size_t known_bytes = 0);
  void LinkAll();
  void StartInOrder(Operation* operation);
  void Start(Operation& operation);
  bool MustRunAgain(const Operation& operation) const;
  void Defer(Operation& operation);
  void RestartDeferred();
  void Complete(Operation& operation);

  ClientContext& context_;
  uint64_t id_;
  size_t listener_;
  Task& owner_;
  KeyOrder order_{context_};
  ReplyBudget budget_{context_};
  Operation* front_ = nullptr;
  Operation* back_ = nullptr;
  // The first that `order_` has not seen. Reads that take one connection need never be shown to it.
  Operation* unlinked_ = nullptr;
  Operation* barrier_ = nullptr;   // a flush_all that is not done, or a marker that waits
  std::vector<Operation*> woken_;  // waiting, and an earlier one on the key has finished
  size_t open_ = 0;
  int unfinished_ = 0;
  int unfinished_writes_ = 0;
  int unfinished_markers_ = 0;
  int running_ = 0;
  int deferred_ = 0;
  bool drops_reads_ = false;
  bool closed_ = false;
  bool wide_ = false;      // it has or has lately had many keys open
  bool was_wide_ = false;  // since it last had none
  TrafficClass last_traffic_ = TrafficClass::kInteractive;
  Instant last_arrival_;
};

}  // namespace carpool
