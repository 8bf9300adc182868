// One client's open operations, in the order asked. Whatever its protocol, it decides how many may
// be open, and when each may start.
//
// A command waits for the client's earlier commands on its key unless both only read, or the
// earlier one is a write that it will follow down the same connection. flush_all waits for
// everything, and everything for it. A remote marker is read only after the keys before it have
// missed. While a command waits, no later one is admitted.
#pragma once

#include <cstddef>
#include <cstdint>

#include "proxy/client/lobby.h"
#include "proxy/core/operation.h"

namespace carpool {

class Pipeline final : Step {
 public:
  // No more requests are admitted while this much waits for one client.
  static constexpr size_t kBudgetBytes = size_t{4} << 20;

  // Schedules `owner` whenever there may be something to write or to start.
  Pipeline(Lobby& lobby, uint64_t id, size_t listener, Task& owner)
      : lobby_(lobby), id_(id), listener_(listener), owner_(owner) {}

  uint64_t id() const { return id_; }
  bool empty() const { return front_ == nullptr; }
  // The values of open stores, and of replies that wait their turn.
  size_t held_bytes() const { return held_bytes_; }

  size_t footprint() const { return held_bytes_ + open_ * sizeof(Operation); }

  bool HasRoom(size_t unsent_bytes) const {
    if (lobby_.workshop.short_of_memory) return empty() && unsent_bytes == 0;
    return waiting_ == nullptr && open_ < depth_ && held_bytes_ + unsent_bytes < kBudgetBytes;
  }

  // Nobody will hear the replies, so from now on only writes are carried out.
  void DropReads() { drops_reads_ = true; }
  void Submit(OperationPtr operation);
  // Queues an operation that has its outcome already.
  void SubmitAnswered(OperationPtr operation);
  // Starts the operation that waits, if now it may.
  void Resume();

  // For a client that has ended. Returns whether that has opened operations, which have no reply.
  bool GiveBackLeases();
  // The oldest operation, if it is done.
  OperationPtr PopDone();
  // If the oldest operation came in the same turn as the one popped last, when that was.
  std::optional<Instant> UnfinishedBurst() const {
    if (empty() || front_->ticket.arrived != last_arrival_) return {};
    return last_arrival_;
  }

 private:
  static constexpr int kFirstDepth = 32;

  void OnDone(Operation& operation, uint32_t note) override;
  Operation& Enqueue(OperationPtr operation);
  void Start(Operation& operation);
  bool MayStart(Operation& operation) const;

  Lobby& lobby_;
  uint64_t id_;
  size_t listener_;
  Task& owner_;
  Operation* front_ = nullptr;
  Operation* back_ = nullptr;
  Operation* waiting_ = nullptr;  // is back_
  bool drops_reads_ = false;
  int open_ = 0;
  int running_writes_ = 0;
  int depth_ = kFirstDepth;
  size_t held_bytes_ = 0;
  size_t large_reply_bytes_ = 0;  // the recent peak
  Instant last_arrival_;
};

}  // namespace carpool
