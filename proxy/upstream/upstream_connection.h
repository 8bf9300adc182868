// One connection to a server, with the operations that wait for it. It connects when it has work,
// and fails all that it holds together, so that no command outlives an earlier one on its key.
//
// A client with many keys open may have asked for far more than it expected, or has room for.
// Unless the connection is interactive, it then drops the connection and has the reads started
// again, since only that stops the server from sending it all.
#pragma once

#include <string>

#include "batching/coalescer.h"
#include "proxy/core/reactor_context.h"
#include "proxy/security/dialer.h"
#include "proxy/upstream/in_flight_requests.h"
#include "proxy/upstream/version_check.h"

namespace carpool {

class Upstream;

class UpstreamConnection final : Stream::Handler {
 public:
  UpstreamConnection(ReactorContext& reactor, Upstream& upstream, TrafficClass traffic);

  // Queues the operation, or sheds it if the queue is full.
  void Add(Operation& operation);
  // Sends as much as the upstream has room for.
  void Pump();
  // Drops the connection and fails every operation.
  void Reset(Failure failure);

  size_t operations() const { return load_.operations; }
  bool proven() const { return proven_; }

 private:
  void OnConnect() override;
  void OnReceive(const Slice& slice) override;
  void OnSent() override;
  void OnEnd(int error) override;

  void Dial();
  void OnDialFailed(const std::string& reason);
  bool MaySendMetaSet();
  void OnMisfit();
  void CheckForLoss();
  void Recall();
  void CheckDeadlines();
  Instant ExpiresAt(const QueuedRequest& queued) const;
  // Tells the upstream before it fails the operations, whose retries depend on the verdict.
  void Break(Failure failure, const std::string& reason);
  void Disconnect(bool may_hide_restart = true);
  bool expects_reply() const {
    return !requests_.idle() || version_.state() == VersionCheck::State::kAsked;
  }
  bool busy() const { return !requests_.idle() || !waiting_.empty(); }

  ReactorContext& reactor_;
  Upstream& upstream_;
  TrafficClass traffic_;
  SlidingWindow& window_;
  Dialer dialer_{*this};
  StreamPtr stream_;
  size_t address_ = 0;
  size_t failed_dials_ = 0;  // in a row
  bool connected_ = false;
  bool proven_ = false;  // the server has answered on this connection
  VersionCheck version_;
  Instant last_progress_;
  uint32_t losses_ = 0;  // the stream's, when last looked at
  Instant next_loss_check_;
  Timer timer_;
  InFlightRequests::Load load_;  // waiting and in flight
  InFlightRequests requests_;
  Coalescer waiting_;
};

}  // namespace carpool
