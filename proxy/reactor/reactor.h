// Serves clients on one core. It owns its clients, routes and upstreams, and meets other threads
// only at the switchboard. It runs wherever Step() is called, over any engine.
#pragma once

#include <memory>
#include <unordered_map>
#include <vector>

#include "batching/linger.h"
#include "proxy/client/client.h"
#include "proxy/core/switchboard.h"
#include "proxy/core/workshop.h"
#include "proxy/reactor/memory_guard.h"
#include "proxy/reactor/report.h"
#include "proxy/routes/route_tree.h"

namespace carpool {

class Reactor {
 public:
  struct Options {
    size_t index = 0;
    std::vector<int> listeners;  // parallel to Config::listeners
    size_t max_clients = 0;      // of this reactor
    ProcessFacts facts;
  };

  // `board` has a table already.
  Reactor(Engine& engine, Switchboard& board, const Options& options);
  Reactor(const Reactor&) = delete;
  Reactor& operator=(const Reactor&) = delete;
  ~Reactor();

  // One loop turn. Returns false when it has been told to stop and has drained.
  bool Step();

 private:
  void AdoptTable();
  void Deal(const Accepted& accepted);
  void Handle(const Accepted& accepted);
  void Handle(const Receipt& receipt);
  void Handle(const Stop& stop);
  void Sweep();

  Switchboard& board_;
  Options options_;
  Workshop workshop_;
  uint64_t table_version_ = 0;
  std::shared_ptr<const Table> table_;
  UpstreamSet upstreams_{workshop_};
  Books books_{workshop_};
  std::vector<std::unique_ptr<RouteTree>> trees_;  // the last is current
  Lobby lobby_{workshop_};
  std::unordered_map<uint64_t, Client> clients_;
  MemoryGuard memory_guard_{workshop_, board_, clients_};
  size_t next_reactor_;
  Linger::Plan plan_;
  Timer sweep_timer_;
  Timer drain_timer_;
  bool draining_ = false;
};

}  // namespace carpool
