#include "batching/coalescer.h"

namespace carpool {
namespace {

bool Merges(const QueuedRequest& queued) { return queued.request.command <= Command::kGets; }

bool NeedsCas(const QueuedRequest* queued) {
  while (queued != nullptr && queued->request.command != Command::kGets) queued = queued->twin;
  return queued != nullptr;
}

}  // namespace

bool Coalescer::Add(QueuedRequest& queued) {
  queued.twin = nullptr;
  if (!Merges(queued)) {
    waiting_.Push(queued);
    if (queued.request.command == Command::kFlushAll) CloseBatch();
    if (open_front_ != nullptr) Occupy(FindSlot(queued), queued);
    return false;
  }

  size_t slot = FindSlot(queued);
  if (taken_[slot]) {
    if (Merges(*slots_[slot].queued)) {
      std::exchange(slots_[slot].queued, &queued)->twin = &queued;
      return true;
    }
    CloseBatch();
    slot = FindSlot(queued);
  }
  queued.starts_batch = open_front_ == nullptr;
  if (queued.starts_batch) {
    waiting_.Push(queued);
    open_front_ = &queued;
  } else {
    waiting_.InsertAfter(open_back_, queued);
  }
  open_back_ = &queued;
  open_bytes_ += queued.request.key.size() + 1;
  Occupy(slot, queued);
  return false;
}

Coalescer::Batch Coalescer::Take(int max_keys, RequestQueue& sent) {
  Batch batch{.first = waiting_.front(), .merged = Merges(*waiting_.front())};
  if (batch.first == open_front_) CloseBatch();
  const auto batch_goes_on = [&] {
    const QueuedRequest* next = waiting_.front();
    return batch.merged && next != nullptr && Merges(*next) && !next->starts_batch;
  };
  do {
    QueuedRequest& queued = waiting_.Pop();
    sent.Push(queued);
    batch.with_cas |= NeedsCas(&queued);
    ++batch.keys;
  } while (batch.keys < max_keys && batch_goes_on());
  return batch;
}

size_t Coalescer::FindSlot(const QueuedRequest& queued) const {
  // The low bits of the hash chose the server, so they are alike here.
  for (uint64_t index = queued.hash >> 32;; ++index) {
    const size_t slot = index & (slots_.size() - 1);
    if (!taken_[slot] || (slots_[slot].hash == queued.hash &&
                          slots_[slot].queued->request.key == queued.request.key))
      return slot;
  }
}

void Coalescer::Occupy(size_t slot, QueuedRequest& queued) {
  if (!taken_[slot]) ++open_seats_;
  taken_[slot] = true;
  slots_[slot] = {&queued, queued.hash};
  if (open_seats_ == kMaxBatchKeys || open_bytes_ + kMaxKeyBytes >= kMaxBatchBytes) CloseBatch();
  if (4 * static_cast<size_t>(open_seats_) > slots_.size()) AddSeats();
}

void Coalescer::AddSeats() {
  const std::vector<Slot> old = std::exchange(slots_, std::vector<Slot>(2 * slots_.size()));
  const std::bitset<kMaxSlots> was_taken = std::exchange(taken_, {});
  for (size_t i = 0; i < old.size(); ++i) {
    if (!was_taken[i]) continue;
    const size_t slot = FindSlot(*old[i].queued);
    taken_[slot] = true;
    slots_[slot] = old[i];
  }
}

void Coalescer::CloseBatch() {
  open_front_ = open_back_ = nullptr;
  open_seats_ = 0;
  open_bytes_ = 0;
  taken_.reset();
}

}  // namespace carpool
