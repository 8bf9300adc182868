// One reactor's way to one server: a fixed few connections for each class of traffic, their sliding
// windows, and what that reactor knows of the server's health.
#pragma once

#include <algorithm>
#include <list>
#include <memory>
#include <string>
#include <vector>

#include "absl/container/inlined_vector.h"
#include "batching/sliding_window.h"
#include "proxy/core/reactor_context.h"
#include "proxy/core/routing_table.h"
#include "proxy/upstream/abandoned_connection.h"
#include "proxy/upstream/udp_connection.h"
#include "proxy/upstream/upstream_connection.h"

namespace carpool {

class Upstream final : public Task {
 public:
  Upstream(ReactorContext& reactor, const Topology::Server& server, const UpstreamConfig& config);
  ~Upstream() { ShowGauges({}); }

  // The operation leaves at the end of this turn, if the window has room.
  void Send(Operation& operation) {
    counters_.Add(ServerCounter::kRequests);
    if (datagrams_ == nullptr || !up() || !datagrams_->Offer(operation))
      return SendByStream(operation);
    Schedule();
  }
  void SendByStream(Operation& operation) {
    if (!up()) return Fail(operation, Failure::kUnavailable);
    Schedule();
    if (operation.context.traffic != TrafficClass::kInteractive) Provide(operation);
    ConnectionFor(operation).Add(operation);
  }

  bool up() const { return status_.up && !suspected_; }
  bool InDoubt(uint64_t key_hash) const {
    return status_.in_doubt != nullptr && status_.in_doubt->contains(key_hash);
  }
  // The least that its recent answers took, or else how long it has been silent.
  Duration delay() const {
    constexpr Duration kSilence = std::chrono::milliseconds(25);
    const Duration least = std::min(least_delays_[0], least_delays_[1]);
    return waiting_since_ < reactor_.loop.now() - kSilence
               ? std::max(least, reactor_.loop.now() - waiting_since_)
               : least;
  }
  // A connection that has ended may be replaced by one to a new process.
  uint32_t hang_ups() const { return hang_ups_; }
  bool may_be_new() const { return reactor_.loop.now() < may_be_new_until_; }
  ReactorContext& reactor() const { return reactor_; }
  const ServerStatus& status() const { return status_; }
  const ServerTraits& traits() const { return status_.traits; }
  const std::string& id() const { return id_; }
  // Whether it is what the constructor would make of these.
  bool Suits(const Topology::Server& server, const UpstreamConfig& config) const {
    return config == config_ && server.addresses == addresses_ && server.host == peer_.host &&
           server.counters == all_counters_;
  }

  // Takes the server's row of a new table. Call FailIfDown() once every upstream has its own.
  void Update(const ServerStatus& status);
  // For when the replies of this many servers come down one connection.
  void ShareWindowsWith(int servers);
  // The server is in the table no more.
  void Retire() { retired_ = true; }
  void FailIfDown();
  // Whether it can be destroyed without leaving a doubt unsettled.
  bool settled() const;

  // For connections.
  const std::vector<Address>& addresses() const { return addresses_; }
  const Dialer::Peer& peer() const { return peer_; }
  const UpstreamConfig& config() const { return config_; }
  SlidingWindow& window(TrafficClass traffic = TrafficClass::kInteractive) {
    return traffic == TrafficClass::kBulk && config_.window == 0 ? bulk_window_ : window_;
  }
  int Room(const SlidingWindow& window) const;
  // The most keys in one request, and in flight on one connection.
  int MaxBatchKeys() const {
    return traits().takes_batches && reactor_.loop.now() >= unmerged_until_
               ? Coalescer::kMaxBatchKeys
               : 1;
  }
  int MaxKeysInFlight() const {
    return std::min(traits().max_keys_in_flight,
                    reactor_.loop.now() < throttled_until_ ? throttle_ : INT32_MAX);
  }
  // For a proxy that has trouble with some key, which in a batch would be every key's.
  void StopMerging();
  // memcached has had no room for the replies to this many keys.
  void Throttle(int keys, std::string_view words);
  // One that has answered.
  bool HasInteractiveConnection() const;
  // For a connection beyond the interactive ones that failed, or was closed before its first reply,
  // as memcached does past its limit. Returns whether those will carry its traffic for a while.
  bool ShareConnections();
  void NoteError() { counters_.Add(ServerCounter::kErrors); }
  void Fail(Operation& operation, Failure failure) {
    NoteError();
    operation.Fail(failure);
  }
  void NoteLatency(Duration latency, const SlidingWindow& window);
  void NoteHangUp() {
    ++hang_ups_;
    // By then the control thread knows.
    may_be_new_until_ = reactor_.loop.now() + std::chrono::seconds(10);
  }
  void NoteFailure(bool conclusive, const std::string& reason);
  // Returns the doubt that stands until the connection has ended.
  uint64_t Abandon(StreamPtr stream);

 private:
  using Connections = absl::InlinedVector<std::unique_ptr<UpstreamConnection>, 1>;

  // By key, so that a key's commands keep their order and its gets meet.
  UpstreamConnection& ConnectionFor(const Operation& operation) const {
    const Connections& connections = connections_[static_cast<size_t>(operation.context.traffic)];
    return *connections[connections.size() == 1 ? 0 : (operation.hash >> 16) % connections.size()];
  }
  // Makes the connections of its class at their first use, or gives it another class.
  void Provide(Operation& operation);
  void AddConnections(TrafficClass traffic);
  void Run() override;
  // Other upstreams may add to the same gauges.
  void ShowGauges(const std::array<uint64_t, 3>& now);

  ReactorContext& reactor_;
  std::string id_;
  std::vector<Address> addresses_;
  Dialer::Peer peer_;
  UpstreamConfig config_;
  std::shared_ptr<std::vector<ServerCounters>> all_counters_;
  ServerCounters& counters_;
  std::array<uint64_t, 3> gauges_{};
  ServerStatus status_;
  bool suspected_ = false;  // reported down, and the table does not say so yet
  bool retired_ = false;
  int recent_failures_ = 0;
  Instant failures_lapse_;
  uint32_t hang_ups_ = 0;
  Instant may_be_new_until_;
  std::array<Duration, 2> least_delays_{};  // in this period and the last
  Instant period_end_;
  Instant waiting_since_ = Instant::max();
  SlidingWindow window_;
  SlidingWindow bulk_window_;  // whose replies take long by their size alone
  std::array<Connections, kTrafficClasses> connections_;
  absl::InlinedVector<UpstreamConnection*, kTrafficClasses> all_connections_;
  int first_connection_ = 0;
  Instant shares_connections_until_;
  Instant unmerged_until_;
  Instant throttled_until_;
  int throttle_ = 0;
  std::unique_ptr<UdpConnection> datagrams_;  // if gets go by UDP
  std::list<AbandonedConnection> abandoned_;
};

}  // namespace carpool
