// Serves clients on one core. It owns its clients, routes and upstreams, and meets other threads
// only at the shared state. It runs wherever Step() is called, over any engine.
#pragma once

#include <memory>
#include <unordered_map>
#include <vector>

#include "batching/linger.h"
#include "proxy/client/client.h"
#include "proxy/core/reactor_context.h"
#include "proxy/core/shared_state.h"
#include "proxy/reactor/memory_guard.h"
#include "proxy/reactor/report.h"
#include "proxy/routing/route_tree.h"

namespace carpool {

class Reactor {
 public:
  struct Options {
    size_t index = 0;
    std::vector<int> listeners;  // parallel to Config::listeners
    size_t max_clients = 0;      // of this reactor
    Duration busy_poll{};        // only on an engine whose clock runs by itself
    ProcessFacts facts;
  };

  // `shared state` has a table already.
  Reactor(Engine& engine, SharedState& shared, const Options& options);
  Reactor(const Reactor&) = delete;
  Reactor& operator=(const Reactor&) = delete;
  ~Reactor();

  // One loop turn. Returns false when it has been told to stop and has drained.
  bool Step();

 private:
  bool busy() const { return !clients_.empty() || route_state_.detached > 0; }
  Linger::Plan PlanWait(int completions);
  void ReviewHold(Instant valid_until);
  void EndHold();
  void AdoptTable();
  void Distribute(const Accepted& accepted);
  void Handle(const Accepted& accepted);
  void Handle(const OwedDeleteAck& ack);
  void Handle(const RestoreKeys& batch) { trees_.back()->Restore(batch); }
  void Handle(const Stop& stop);
  void Sweep();

  SharedState& shared_;
  Options options_;
  ReactorContext context_;
  uint64_t table_version_ = 0;
  std::shared_ptr<const RoutingTable> table_;
  UpstreamSet upstreams_{context_};
  RouteState route_state_{context_};
  std::vector<std::unique_ptr<RouteTree>> trees_;  // the last is current
  ClientContext client_context_{context_};
  std::unordered_map<uint64_t, Client> clients_;
  MemoryGuard memory_guard_{context_, shared_, clients_};
  size_t next_reactor_;
  Linger::Plan plan_;
  Timer sweep_timer_;
  Timer drain_timer_;
  Timer hold_timer_{context_.loop, [this] { EndHold(); }};
  Instant held_after_;  // the end of the table's validity, when the last hold began
  bool draining_ = false;
  std::function<void(Accepted)> hand_over_;
  Instant refused_at_;  // by the log
};

}  // namespace carpool
