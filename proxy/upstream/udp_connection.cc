#include "proxy/upstream/udp_connection.h"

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

UdpConnection::UdpConnection(ReactorContext& reactor, Upstream& upstream)
    : reactor_(reactor), upstream_(upstream), timer_(reactor.loop, [this] { CheckDeadlines(); }) {}

bool UdpConnection::Offer(Operation& operation) {
  if (operation.request.command > Command::kGets || operation.context.follows_earlier) return false;
  if (!upstream_.traits().has_full_meta_get || reactor_.loop.now() < resting_until_ ||
      LargeSlot(operation) == operation.hash || operations_ >= kMaxQueuedGets) {
    reactor_.counters.Add(Counter::kUdpFallbacks);
    return false;
  }
  ++operations_;
  operation.context.in_wire_order = false;
  operation.attempt.queued_at = reactor_.loop.now();
  if (waiting_.Add(operation)) reactor_.counters.Add(Counter::kCollapsedKeys);
  return true;
}

void UdpConnection::Pump() {
  if (waiting_.empty()) return;
  if (!timer_.armed()) timer_.ArmAfter(upstream_.config().udp_timeout);
  if (socket_ == nullptr)
    socket_ = reactor_.loop.engine().OpenDatagrams(upstream_.addresses()[address_], *this);
  const Instant now = reactor_.loop.now();
  GetDatagram datagram;
  const auto send = [&] {
    socket_->SendNow(datagram.bytes());
    datagram.Clear();
    reactor_.counters.Add(Counter::kBatches);
  };
  while (!waiting_.empty() && upstream_.Room(upstream_.window()) > 0) {
    RequestQueue taken;
    const Coalescer::Batch batch = waiting_.Take(upstream_.Room(upstream_.window()), taken);
    while (!taken.empty()) {
      QueuedRequest& queued = taken.Pop();
      const uint64_t serial = first_serial_ + flights_.size();
      while (!datagram.Add(queued.request.key, batch.with_cas, serial)) send();
      flights_.push_back({&queued, now});
    }
    upstream_.window().OnSent(batch.keys, now);
    reactor_.keys_in_flight += batch.keys;
    reactor_.counters.Add(Counter::kBatchedKeys, batch.keys);
    reactor_.counters.Add(Counter::kUdpKeys, batch.keys);
    silent_since_ = std::min(silent_since_, now);
  }
  if (!datagram.empty()) send();
}

void UdpConnection::OnReceive(const Slice& slice) {
  silent_since_ = Instant::max();
  ReadDatagram(slice.bytes, [this](const Reply& reply, const std::string_view* value) {
    OnReply(reply, value);
  });
  upstream_.Schedule();
}

void UdpConnection::OnReply(const Reply& reply, const std::string_view* value) {
  uint64_t serial = 0;
  if (!ParseExact(reply.opaque, serial) || serial - first_serial_ >= flights_.size()) return;
  Flight& flight = flights_[serial - first_serial_];
  if (flight.queued == nullptr) return;
  upstream_.window().OnReply(1, flight.sent_at, reactor_.loop.now());
  upstream_.NoteLatency(reactor_.loop.now() - flight.sent_at, upstream_.window());
  QueuedRequest& queued = Land(flight);
  // An item that was stored under a base64 key names itself so, and TCP has no need of names.
  if (value == nullptr || reply.key != queued.request.key) {
    LargeSlot(queued) = queued.hash;
    return FallBack(queued);
  }
  const Outcome& found = reply.outcome;
  Finish(
      queued,
      {.status = found.status, .has_body = found.has_body, .flags = found.flags, .cas = found.cas},
      *value, /*lost=*/false);
}

// Most often the port is closed: the server is down, or has UDP off.
void UdpConnection::OnEnd(int /*error*/) { Rest(); }

void UdpConnection::CheckDeadlines() {
  const Instant now = reactor_.loop.now();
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

void UdpConnection::Rest() {
  resting_until_ = reactor_.loop.now() + kRest;
  address_ = (address_ + 1) % upstream_.addresses().size();
  Reset();
}

void UdpConnection::Reset() {
  socket_.reset();
  silent_since_ = Instant::max();
  RequestQueue open;
  while (!flights_.empty()) {
    upstream_.window().OnAbort(1);
    open.Push(Land(flights_.front()));
  }
  while (!waiting_.empty()) waiting_.Take(Coalescer::kMaxBatchKeys, open);
  upstream_.Schedule();
  while (!open.empty()) FallBack(open.Pop());
}

QueuedRequest& UdpConnection::Land(Flight& flight) {
  QueuedRequest& queued = *std::exchange(flight.queued, nullptr);
  --reactor_.keys_in_flight;
  for (; !flights_.empty() && flights_.front().queued == nullptr; ++first_serial_)
    flights_.pop_front();
  return queued;
}

void UdpConnection::Finish(QueuedRequest& queued, const Outcome& outcome, std::string_view value,
                           bool lost) {
  for (QueuedRequest* next = &queued; next != nullptr; --operations_) {
    Operation& operation = AsOperation(*std::exchange(next, next->twin));
    operation.outcome = outcome;
    operation.body.Append(value);
    operation.attempt.lost = lost;
    if (lost) reactor_.counters.Add(Counter::kUdpLostKeys);
    operation.Finish();
  }
}

void UdpConnection::FallBack(QueuedRequest& queued) {
  for (QueuedRequest* next = &queued; next != nullptr; --operations_) {
    reactor_.counters.Add(Counter::kUdpFallbacks);
    upstream_.SendByStream(AsOperation(*std::exchange(next, next->twin)));
  }
}

}  // namespace carpool
