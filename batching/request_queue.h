// A request on its way to one server, and the queue that links such requests without allocating.
#pragma once

#include <cstdint>
#include <utility>

#include "protocol/request.h"

namespace carpool {

// The caller owns it, sets `request` and `hash`, and keeps it alive while it is queued.
struct QueuedRequest {
  uint64_t hash = 0;              // of the key
  QueuedRequest* next = nullptr;  // in its queue
  QueuedRequest* twin = nullptr;  // the next get that was collapsed into this one
  bool starts_batch = false;
  Request request;
};

class RequestQueue {
 public:
  bool empty() const { return front_ == nullptr; }
  QueuedRequest* front() const { return front_; }

  void Push(QueuedRequest& queued) { InsertAfter(back_, queued); }

  // `place` is in the queue, or null if the queue is empty.
  void InsertAfter(QueuedRequest* place, QueuedRequest& queued) {
    queued.next = std::exchange(place == nullptr ? front_ : place->next, &queued);
    if (place == back_) back_ = &queued;
  }

  QueuedRequest& Pop() {
    QueuedRequest& queued = *std::exchange(front_, front_->next);
    if (front_ == nullptr) back_ = nullptr;
    return queued;
  }

 private:
  QueuedRequest* front_ = nullptr;
  QueuedRequest* back_ = nullptr;
};

// The names of release c311b41, which the headers that include this one declared too.
using Rider = QueuedRequest;
using RiderQueue = RequestQueue;

}  // namespace carpool
