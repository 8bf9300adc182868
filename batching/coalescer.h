// The requests that wait for one upstream connection. Gathers their gets into batches.
//
// A get joins the open batch, ahead of commands on other keys that were queued since that batch
// began, and collapses into an equal key that is there. A batch closes when it is full, when any
// of it is taken, or when a get would pass a command on its own key. So a get never shares a
// request that was sent before it arrived, and never crosses a write.
#pragma once

#include <bitset>
#include <cstddef>
#include <cstdint>
#include <vector>

#include "batching/request_queue.h"

namespace carpool {

class Coalescer {
 public:
  static constexpr int kMaxBatchKeys = 256;
  // Keeps the line within memcached's read buffer, past which it allocates.
  static constexpr size_t kMaxBatchBytes = 15'000;

  // One request to send. Its requests are linked by `next`.
  struct Batch {
    QueuedRequest* first = nullptr;
    int keys = 0;
    bool merged = false;    // a get or gets of `keys` keys; otherwise one other command
    bool with_cas = false;  // some request needs it to be a gets
  };

  // Returns whether `request` collapsed into an equal get, whose `twin` chain now ends in it.
  bool Add(QueuedRequest& queued);

  // Moves the next request, of at most `max_keys` keys, to the back of `sent`.
  Batch Take(int max_keys, RequestQueue& sent);

  bool empty() const { return waiting_.empty(); }
  const QueuedRequest* front() const { return waiting_.front(); }

 private:
  // A key that the open batch holds or must not take.
  struct Slot {
    QueuedRequest* queued = nullptr;  // the last of its twins
    uint64_t hash = 0;                // so that passing a slot does not touch its request
  };

  static constexpr size_t kMaxSlots = size_t{4} * kMaxBatchKeys;

  // The slot of its key, or else a free one.
  size_t FindSlot(const QueuedRequest& queued) const;
  void Occupy(size_t slot, QueuedRequest& queued);
  void AddSeats();
  void CloseBatch();

  RequestQueue waiting_;
  QueuedRequest* open_front_ = nullptr;
  QueuedRequest* open_back_ = nullptr;
  int open_seats_ = 0;
  size_t open_bytes_ = 0;
  // Apart from the slots, which have gone cold since the last batch and so are slow to read.
  std::bitset<kMaxSlots> taken_;
  // At most a quarter full. It starts small, since with many servers most batches are.
  std::vector<Slot> slots_ = std::vector<Slot>(8);
};

}  // namespace carpool
