#include "batching/coalescer.h"

namespace carpool {
namespace {

bool Merges(const Rider& rider) { return rider.request.command <= Command::kGets; }

bool NeedsCas(const Rider* rider) {
  while (rider != nullptr && rider->request.command != Command::kGets) rider = rider->twin;
  return rider != nullptr;
}

}  // namespace

bool Coalescer::Add(Rider& rider) {
  rider.twin = nullptr;
  if (!Merges(rider)) {
    waiting_.Push(rider);
    if (rider.request.command == Command::kFlushAll) CloseBatch();
    if (open_front_ != nullptr) Occupy(FindSeat(rider), rider);
    return false;
  }

  size_t seat = FindSeat(rider);
  if (taken_[seat]) {
    if (Merges(*seats_[seat].rider)) {
      std::exchange(seats_[seat].rider, &rider)->twin = &rider;
      return true;
    }
    CloseBatch();
    seat = FindSeat(rider);
  }
  rider.starts_batch = open_front_ == nullptr;
  if (rider.starts_batch) {
    waiting_.Push(rider);
    open_front_ = &rider;
  } else {
    waiting_.InsertAfter(open_back_, rider);
  }
  open_back_ = &rider;
  open_bytes_ += rider.request.key.size() + 1;
  Occupy(seat, rider);
  return false;
}

Coalescer::Batch Coalescer::Take(int max_keys, RiderQueue& sent) {
  Batch batch{.first = waiting_.front(), .merged = Merges(*waiting_.front())};
  if (batch.first == open_front_) CloseBatch();
  const auto batch_goes_on = [&] {
    const Rider* next = waiting_.front();
    return batch.merged && next != nullptr && Merges(*next) && !next->starts_batch;
  };
  do {
    Rider& rider = waiting_.Pop();
    sent.Push(rider);
    batch.with_cas |= NeedsCas(&rider);
    ++batch.keys;
  } while (batch.keys < max_keys && batch_goes_on());
  return batch;
}

size_t Coalescer::FindSeat(const Rider& rider) const {
  // The low bits of the hash chose the server, so they are alike here.
  for (uint64_t index = rider.hash >> 32;; ++index) {
    const size_t seat = index & (seats_.size() - 1);
    if (!taken_[seat] ||
        (seats_[seat].hash == rider.hash && seats_[seat].rider->request.key == rider.request.key))
      return seat;
  }
}

void Coalescer::Occupy(size_t seat, Rider& rider) {
  if (!taken_[seat]) ++open_seats_;
  taken_[seat] = true;
  seats_[seat] = {&rider, rider.hash};
  if (open_seats_ == kMaxBatchKeys || open_bytes_ + kMaxKeyBytes >= kMaxBatchBytes) CloseBatch();
  if (4 * static_cast<size_t>(open_seats_) > seats_.size()) AddSeats();
}

void Coalescer::AddSeats() {
  const std::vector<Seat> old = std::exchange(seats_, std::vector<Seat>(2 * seats_.size()));
  const std::bitset<kMaxSeats> was_taken = std::exchange(taken_, {});
  for (size_t i = 0; i < old.size(); ++i) {
    if (!was_taken[i]) continue;
    const size_t seat = FindSeat(*old[i].rider);
    taken_[seat] = true;
    seats_[seat] = old[i];
  }
}

void Coalescer::CloseBatch() {
  open_front_ = open_back_ = nullptr;
  open_seats_ = 0;
  open_bytes_ = 0;
  taken_.reset();
}

}  // namespace carpool
