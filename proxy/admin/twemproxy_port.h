// twemproxy's statistics port: whoever connects is sent one JSON object, and the connection closes.
// It has a thread of its own, and only reads what the others share. See docs/guides/twemproxy.md.
#pragma once

#include <memory>
#include <thread>

#include "proxy/core/shared_state.h"
#include "proxy/runtime/event_fd.h"
#include "proxy/runtime/listener.h"

namespace carpool {

class StatsPort {
 public:
  // `shared state` has its reactors and its first table, and outlives the port.
  StatsPort(const SharedState& shared, std::unique_ptr<Listener> listener);
  StatsPort(const StatsPort&) = delete;
  StatsPort& operator=(const StatsPort&) = delete;
  ~StatsPort();

  Address address() const { return listener_->address(); }

 private:
  void Serve() const;
  void Answer(int connection) const;

  const SharedState& shared_;
  std::unique_ptr<Listener> listener_;
  Instant started_ = std::chrono::steady_clock::now();
  EventFd stop_;
  std::thread thread_;
};

}  // namespace carpool
