// Passes listening sockets from a running process to the one that replaces it, so that no
// connection is refused in between. They meet at an abstract Unix socket, named after a listening
// address, and deal only with their own user or with root.
#pragma once

#include <functional>
#include <memory>
#include <thread>
#include <vector>

#include "absl/status/statusor.h"
#include "proxy/runtime/address.h"
#include "proxy/runtime/event_fd.h"

namespace carpool {

// The old process's side.
class HandoverServer {
 public:
  // Calls `on_taken`, from its own thread, when a successor has said that it is ready. A successor
  // that dies before that changes nothing.
  HandoverServer(const Address& name, std::vector<int> listeners, std::function<void()> on_taken);
  HandoverServer(const HandoverServer&) = delete;
  HandoverServer& operator=(const HandoverServer&) = delete;
  ~HandoverServer();

 private:
  bool AwaitInput(int descriptor) const;
  bool Offer(int successor) const;

  std::vector<int> listeners_;
  EventFd stop_;
  std::thread thread_;
};

// The new process's side.
class HandoverClient {
 public:
  // Null if nobody has anything to pass on under this name.
  static absl::StatusOr<std::unique_ptr<HandoverClient>> Connect(const Address& name);
  HandoverClient(const HandoverClient&) = delete;
  HandoverClient& operator=(const HandoverClient&) = delete;
  ~HandoverClient();

  // The listener that is bound to `address`, which is now the caller's, or -1.
  int Take(const Address& address);
  // Tells the old process to drain, and returns when it has given up the name.
  void TakeOver() const;

 private:
  explicit HandoverClient(int connection) : connection_(connection) {}

  int connection_;
  std::vector<int> listeners_;
};

}  // namespace carpool
