// The old process's side of a takeover. It waits for a successor in a thread of its own.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <thread>
#include <vector>

#include "proxy/app/handover/channel.h"
#include "proxy/core/shared_state.h"

namespace carpool {

class HandoverServer {
 public:
  // The functions are called from its thread.
  struct Host {
    std::vector<int> listeners;
    // A successor waits until this holds.
    std::function<bool()> is_settled;
    // With null, the process is to take its own journal back.
    std::function<void(std::shared_ptr<Journal>)> use_journal;
    // A successor that dies before this has changed nothing.
    std::function<void(pid_t successor)> on_taken;
  };

  HandoverServer(const std::string& name, Host host);
  HandoverServer(const HandoverServer&) = delete;
  HandoverServer& operator=(const HandoverServer&) = delete;
  // Waits until the clients that it was given have gone.
  ~HandoverServer();

  // Takes no further successor, but waits for one that has begun. Returns where the clients are to
  // go, from any thread, or null if they are to be closed.
  std::function<void(Accepted)> Withdraw();

 private:
  void AwaitSuccessor(std::unique_ptr<HandoverChannel> acceptor);
  bool Negotiate();
  bool GiveState();
  void SendClients();

  Host host_;
  std::unique_ptr<HandoverChannel> successor_;
  bool takes_clients_ = false;
  EventFd stop_;
  EventFd has_clients_;
  Mailbox<std::optional<Accepted>> clients_{[this] { has_clients_.Notify(); }};  // null is the end
  std::thread negotiator_;
  std::thread sender_;
};

}  // namespace carpool
