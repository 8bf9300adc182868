// A request on its way to one server, and the queue that links such requests without allocating.
#pragma once

#include <cstdint>
#include <utility>

#include "protocol/request.h"

namespace carpool {

// The caller owns it, sets `request` and `hash`, and keeps it alive while it is queued.
struct Rider {
  uint64_t hash = 0;      // of the key
  Rider* next = nullptr;  // in its queue
  Rider* twin = nullptr;  // the next get that was collapsed into this one
  bool starts_batch = false;
  Request request;
};

class RiderQueue {
 public:
  bool empty() const { return front_ == nullptr; }
  Rider* front() const { return front_; }

  void Push(Rider& rider) { InsertAfter(back_, rider); }

  // `place` is in the queue, or null if the queue is empty.
  void InsertAfter(Rider* place, Rider& rider) {
    rider.next = std::exchange(place == nullptr ? front_ : place->next, &rider);
    if (place == back_) back_ = &rider;
  }

  Rider& Pop() {
    Rider& rider = *std::exchange(front_, front_->next);
    if (front_ == nullptr) back_ = nullptr;
    return rider;
  }

 private:
  Rider* front_ = nullptr;
  Rider* back_ = nullptr;
};

}  // namespace carpool
