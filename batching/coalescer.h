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

#include "batching/rider.h"

namespace carpool {

class Coalescer {
 public:
  static constexpr int kMaxBatchKeys = 256;
  // Keeps the line within memcached's read buffer, past which it allocates.
  static constexpr size_t kMaxBatchBytes = 15'000;

  // One request to send. Its riders are linked by `next`.
  struct Batch {
    Rider* first = nullptr;
    int keys = 0;
    bool merged = false;    // a get or gets of `keys` keys; otherwise one other command
    bool with_cas = false;  // some rider needs it to be a gets
  };

  // Returns whether `rider` collapsed into an equal get, whose `twin` chain now ends in it.
  bool Add(Rider& rider);

  // Moves the next request, of at most `max_keys` keys, to the back of `sent`.
  Batch Take(int max_keys, RiderQueue& sent);

  bool empty() const { return waiting_.empty(); }
  const Rider* front() const { return waiting_.front(); }

 private:
  // A key that the open batch holds or must not take.
  struct Seat {
    Rider* rider = nullptr;  // the last of its twins
    uint64_t hash = 0;       // so that passing a seat does not touch its rider
  };

  static constexpr size_t kMaxSeats = size_t{4} * kMaxBatchKeys;

  // The seat of its key, or else a free one.
  size_t FindSeat(const Rider& rider) const;
  void Occupy(size_t seat, Rider& rider);
  void AddSeats();
  void CloseBatch();

  RiderQueue waiting_;
  Rider* open_front_ = nullptr;
  Rider* open_back_ = nullptr;
  int open_seats_ = 0;
  size_t open_bytes_ = 0;
  // Apart from the seats, which have gone cold since the last batch and so are slow to read.
  std::bitset<kMaxSeats> taken_;
  // At most a quarter full. It starts small, since with many servers most batches are.
  std::vector<Seat> seats_ = std::vector<Seat>(8);
};

}  // namespace carpool
