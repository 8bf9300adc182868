#include "proxy/upstream/datagram_link.h"

#include <algorithm>
#include <chrono>
#include <utility>

#include "protocol/datagram.h"
#include "protocol/tokens.h"
#include "proxy/upstream/upstream.h"

namespace carpool {
namespace {

constexpr size_t kMaxQueuedGets = 65536;
constexpr Duration kRest = std::chrono::seconds(10);

}  // namespace

DatagramLink::DatagramLink(Workshop& workshop, Upstream& upstream)
    : workshop_(workshop),
      upstream_(upstream),
      timer_(workshop.loop, [this] { CheckDeadlines(); }) {}

bool DatagramLink::Offer(Operation& operation) {
  if (operation.request.command > Command::kGets || operation.origin.follows_earlier) return false;
  if (!upstream_.traits().has_full_meta_get || workshop_.loop.now() < resting_until_ ||
      LargeSlot(operation) == operation.hash || operations_ >= kMaxQueuedGets) {
    workshop_.counters.Add(Counter::kUdpFallbacks);
    return false;
  }
  ++operations_;
  operation.origin.in_wire_order = false;
  operation.attempt.queued_at = workshop_.loop.now();
  if (waiting_.Add(operation)) workshop_.counters.Add(Counter::kCollapsedKeys);
  return true;
}

void DatagramLink::Pump() {
  if (waiting_.empty()) return;
  if (!timer_.armed()) timer_.ArmAfter(upstream_.config().udp_timeout);
  if (socket_ == nullptr)
    socket_ = workshop_.loop.engine().OpenDatagrams(upstream_.addresses()[address_], *this);
  const Instant now = workshop_.loop.now();
  GetDatagram datagram;
  const auto send = [&] {
    socket_->SendNow(datagram.bytes());
    datagram.Clear();
    workshop_.counters.Add(Counter::kBatches);
  };
  while (!waiting_.empty() && upstream_.Room(upstream_.window()) > 0) {
    RiderQueue taken;
    const Coalescer::Batch batch = waiting_.Take(upstream_.Room(upstream_.window()), taken);
    while (!taken.empty()) {
      Rider& rider = taken.Pop();
      const uint64_t serial = first_serial_ + flights_.size();
      while (!datagram.Add(rider.request.key, batch.with_cas, serial)) send();
      flights_.push_back({&rider, now});
    }
    upstream_.window().OnSent(batch.keys, now);
    workshop_.keys_in_flight += batch.keys;
    workshop_.counters.Add(Counter::kBatchedKeys, batch.keys);
    workshop_.counters.Add(Counter::kUdpKeys, batch.keys);
    silent_since_ = std::min(silent_since_, now);
  }
  if (!datagram.empty()) send();
}

void DatagramLink::OnReceive(const Slice& slice) {
  silent_since_ = Instant::max();
  ReadDatagram(slice.bytes, [this](const Reply& reply, const std::string_view* value) {
    OnReply(reply, value);
  });
  upstream_.Schedule();
}

void DatagramLink::OnReply(const Reply& reply, const std::string_view* value) {
  uint64_t serial = 0;
  if (!ParseExact(reply.opaque, serial) || serial - first_serial_ >= flights_.size()) return;
  Flight& flight = flights_[serial - first_serial_];
  if (flight.rider == nullptr) return;
  upstream_.window().OnReply(1, flight.sent_at, workshop_.loop.now());
  upstream_.NoteLatency(workshop_.loop.now() - flight.sent_at, upstream_.window());
  Rider& rider = Land(flight);
  // An item that was stored under a base64 key names itself so, and TCP has no need of names.
  if (value == nullptr || reply.key != rider.request.key) {
    LargeSlot(rider) = rider.hash;
    return FallBack(rider);
  }
  const Outcome& found = reply.outcome;
  Finish(
      rider,
      {.status = found.status, .has_body = found.has_body, .flags = found.flags, .cas = found.cas},
      *value, /*lost=*/false);
}

// Most often the port is closed: the server is down, or has UDP off.
void DatagramLink::OnEnd(int /*error*/) { Rest(); }

void DatagramLink::CheckDeadlines() {
  const Instant now = workshop_.loop.now();
  const UpstreamConfig& config = upstream_.config();
  const bool stuck =
      !waiting_.empty() &&
      static_cast<const Operation*>(waiting_.front())->attempt.queued_at + config.timeout <= now;
  const bool silent = !flights_.empty() && silent_since_ <= now - config.timeout;
  if (stuck || silent) return Rest();
  while (!flights_.empty() && flights_.front().sent_at + config.udp_timeout <= now) {
    upstream_.window().OnLoss(1, flights_.front().sent_at, now);
    Finish(Land(flights_.front()), {.status = Status::kMiss}, {}, /*lost=*/true);
    upstream_.Schedule();
  }
  if (!flights_.empty()) {
    timer_.ArmAt(flights_.front().sent_at + config.udp_timeout);
  } else if (!waiting_.empty()) {
    timer_.ArmAfter(config.udp_timeout);
  }
}

void DatagramLink::Rest() {
  resting_until_ = workshop_.loop.now() + kRest;
  address_ = (address_ + 1) % upstream_.addresses().size();
  Reset();
}

void DatagramLink::Reset() {
  socket_.reset();
  silent_since_ = Instant::max();
  RiderQueue open;
  while (!flights_.empty()) {
    upstream_.window().OnAbort(1);
    open.Push(Land(flights_.front()));
  }
  while (!waiting_.empty()) waiting_.Take(Coalescer::kMaxBatchKeys, open);
  upstream_.Schedule();
  while (!open.empty()) FallBack(open.Pop());
}

Rider& DatagramLink::Land(Flight& flight) {
  Rider& rider = *std::exchange(flight.rider, nullptr);
  --workshop_.keys_in_flight;
  for (; !flights_.empty() && flights_.front().rider == nullptr; ++first_serial_)
    flights_.pop_front();
  return rider;
}

void DatagramLink::Finish(Rider& rider, const Outcome& outcome, std::string_view value, bool lost) {
  for (Rider* next = &rider; next != nullptr; --operations_) {
    Operation& operation = AsOperation(*std::exchange(next, next->twin));
    operation.outcome = outcome;
    operation.body.Append(value);
    operation.attempt.lost = lost;
    if (lost) workshop_.counters.Add(Counter::kUdpLostKeys);
    operation.Finish();
  }
}

void DatagramLink::FallBack(Rider& rider) {
  for (Rider* next = &rider; next != nullptr; --operations_) {
    workshop_.counters.Add(Counter::kUdpFallbacks);
    upstream_.SendByStream(AsOperation(*std::exchange(next, next->twin)));
  }
}

}  // namespace carpool
