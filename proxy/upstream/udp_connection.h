// One reactor's gets to one server over UDP.
//
// memcached answers a multi-key get in datagrams that each claim to be the only one, which hides a
// loss. So each key is an `mg` of its own, many to a datagram, and is answered by name and serial
// number. A key that is not answered in time is a miss, marked as lost. Whatever UDP cannot do goes
// back to the upstream for TCP, which is also left to judge the server's health.
#pragma once

#include <array>
#include <cstdint>
#include <deque>
#include <string_view>

#include "batching/coalescer.h"
#include "protocol/reply_parser.h"
#include "proxy/core/operation.h"
#include "proxy/core/reactor_context.h"
#include "proxy/runtime/engine.h"
#include "proxy/runtime/loop.h"

namespace carpool {

class Upstream;

class UdpConnection final : Stream::Handler {
 public:
  UdpConnection(ReactorContext& reactor, Upstream& upstream);

  // Queues the operation if it can go by UDP.
  bool Offer(Operation& operation);
  void Pump();
  // Hands every operation back to the upstream.
  void Reset();

  size_t operations() const { return operations_; }

 private:
  struct Flight {
    QueuedRequest* queued;  // null once it has landed
    Instant sent_at;
  };

  void OnReceive(const Slice& slice) override;
  void OnEnd(int error) override;
  void OnReply(const Reply& reply, const std::string_view* value);
  void CheckDeadlines();
  void Rest();
  QueuedRequest& Land(Flight& flight);
  void Finish(QueuedRequest& queued, const Outcome& outcome, std::string_view value, bool lost);
  void FallBack(QueuedRequest& queued);
  uint64_t& LargeSlot(const QueuedRequest& queued) {
    return large_[(queued.hash >> 32) % large_.size()];
  }

  ReactorContext& reactor_;
  Upstream& upstream_;
  StreamPtr socket_;
  size_t address_ = 0;
  Coalescer waiting_;
  size_t operations_ = 0;  // waiting and in flight
  std::deque<Flight> flights_;
  uint64_t first_serial_ = 0;  // of the front flight
  Instant silent_since_ = Instant::max();
  Instant resting_until_;
  Timer timer_;
  std::array<uint64_t, 1024> large_{};  // hashes of keys whose values did not fit a datagram
};

}  // namespace carpool
