// One reactor's way to one server: a fixed few links under one sliding window, and what that
// reactor knows of the server's health.
#pragma once

#include <list>
#include <memory>
#include <string>
#include <vector>

#include "batching/sliding_window.h"
#include "proxy/core/table.h"
#include "proxy/core/workshop.h"
#include "proxy/upstream/abandoned_connection.h"
#include "proxy/upstream/datagram_link.h"
#include "proxy/upstream/link.h"

namespace carpool {

class Upstream final : public Task {
 public:
  Upstream(Workshop& workshop, const Topology::Server& server, const UpstreamConfig& config);
  ~Upstream() { ShowGauges({}); }

  // The operation leaves at the end of this turn, if the window has room.
  void Send(Operation& operation) {
    if (datagrams_ == nullptr || !up() || !datagrams_->Offer(operation))
      return SendByStream(operation);
    Schedule();
  }
  void SendByStream(Operation& operation) {
    if (!up()) return operation.Fail(Failure::kUnavailable);
    Schedule();
    // By key, so that a key's commands keep their order and its gets meet.
    links_[links_.size() == 1 ? 0 : (operation.hash >> 16) % links_.size()]->Add(operation);
  }

  bool up() const { return status_.up && !suspected_; }
  bool InDoubt(uint64_t key_hash) const {
    return status_.in_doubt != nullptr && status_.in_doubt->contains(key_hash);
  }
  Workshop& workshop() const { return workshop_; }
  const ServerStatus& status() const { return status_; }
  const std::string& id() const { return id_; }
  // Whether it is what the constructor would make of these.
  bool Suits(const Topology::Server& server, const UpstreamConfig& config) const {
    return config == config_ && server.addresses == addresses_ && server.host == peer_.host &&
           server.counters == all_counters_;
  }

  // Takes the server's row of a new table. Call FailIfDown() once every upstream has its own.
  void Update(const ServerStatus& status);
  // The server is in the table no more.
  void Retire() { retired_ = true; }
  void FailIfDown();
  // Whether it can be destroyed without leaving a doubt unsettled.
  bool settled() const;

  // For links.
  const std::vector<Address>& addresses() const { return addresses_; }
  const Dialer::Peer& peer() const { return peer_; }
  const UpstreamConfig& config() const { return config_; }
  SlidingWindow& window() { return window_; }
  int Room() const;
  void NoteLatency(Duration latency);
  void NoteFailure(bool conclusive, const std::string& reason);
  // Returns the doubt that stands until the connection has ended.
  uint64_t Abandon(StreamPtr stream);

 private:
  void Run() override;
  // Other upstreams may add to the same gauges.
  void ShowGauges(const std::array<uint64_t, 3>& now);

  Workshop& workshop_;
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
  int strikes_ = 0;
  Instant strikes_lapse_;
  SlidingWindow window_;
  std::vector<std::unique_ptr<Link>> links_;
  int first_link_ = 0;
  std::unique_ptr<DatagramLink> datagrams_;  // if gets go by UDP
  std::list<AbandonedConnection> abandoned_;
};

}  // namespace carpool
