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

  Seat* seat = &FindSeat(rider);
  if (seat->batch == batch_) {
    if (Merges(*seat->rider)) {
      std::exchange(seat->rider, &rider)->twin = &rider;
      return true;
    }
    CloseBatch();
    seat = &FindSeat(rider);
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
  Occupy(*seat, rider);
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

Coalescer::Seat& Coalescer::FindSeat(const Rider& rider) {
  // The low bits of the hash chose the server, so they are alike here.
  for (uint64_t index = rider.hash >> 32;; ++index) {
    Seat& seat = seats_[index & (seats_.size() - 1)];
    if (seat.batch != batch_) return seat;
    if (seat.hash == static_cast<uint32_t>(rider.hash) &&
        seat.rider->request.key == rider.request.key)
      return seat;
  }
}

void Coalescer::Occupy(Seat& seat, Rider& rider) {
  if (seat.batch != batch_) ++open_seats_;
  seat = {&rider, batch_, static_cast<uint32_t>(rider.hash)};
  if (open_seats_ == kMaxBatchKeys || open_bytes_ + kMaxKeyBytes >= kMaxBatchBytes) CloseBatch();
  if (2 * static_cast<size_t>(open_seats_) >= seats_.size()) AddSeats();
}

void Coalescer::AddSeats() {
  for (const Seat& seat : std::exchange(seats_, std::vector<Seat>(2 * seats_.size()))) {
    if (seat.batch == batch_) FindSeat(*seat.rider) = seat;
  }
}

void Coalescer::CloseBatch() {
  open_front_ = open_back_ = nullptr;
  open_seats_ = 0;
  open_bytes_ = 0;
  // When the number wraps, seats of long ago would look taken.
  if (++batch_ == 0) {
    seats_.assign(seats_.size(), {});
    batch_ = 1;
  }
}

}  // namespace carpool
