// One end of a simulated connection. It cuts what it sends and what it receives at random places.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "proxy/runtime/engine.h"
#include "tests/simulation/network.h"

namespace carpool::simulation {

class Socket final : public Stream {
 public:
  Socket(Network& network, std::shared_ptr<Connection> connection, size_t side, Handler& handler,
         const std::string& owner);
  ~Socket();

  void Flush(Notice notice) override;
  void SetPaused(bool paused) override;
  void StopSending() override;
  void SendNow(std::string_view bytes) override;

  int peer_host() const { return peer().host; }

  // For the thread.
  bool dropped() const { return handler_ == nullptr; }
  Instant NextInput() const;
  void Poll();
  int Dispatch();

 private:
  void Close() override;
  void Transmit();
  void Deliver(const Connection::Packet& packet);
  void Trace(std::string_view bytes) const;
  Connection::End& own() const { return connection_->ends[side_]; }
  Connection::End& peer() const { return connection_->ends[1 - side_]; }

  Network& network_;
  World& world_;
  std::shared_ptr<Connection> connection_;
  size_t side_;
  const std::string& owner_;
  std::vector<Connection::Packet> received_;
  Instant starved_until_;  // of receive buffers
  bool connecting_;
  bool flushing_ = false;
  bool needs_notice_ = false;
  bool sent_ = false;
  bool paused_ = false;
  bool output_ended_ = false;
  bool failed_ = false;
};

}  // namespace carpool::simulation
