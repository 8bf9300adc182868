// The new process's side of a takeover.
#pragma once

#include <atomic>
#include <memory>
#include <string>
#include <thread>
#include <vector>

#include "absl/status/statusor.h"
#include "proxy/app/handover/channel.h"
#include "proxy/core/shared_state.h"

namespace carpool {

class HandoverClient {
 public:
  // Null if nobody has anything to pass on under this name.
  static absl::StatusOr<std::unique_ptr<HandoverClient>> Connect(const std::string& name);
  HandoverClient(const HandoverClient&) = delete;
  HandoverClient& operator=(const HandoverClient&) = delete;
  ~HandoverClient();

  // The listener that is bound to `address`, which is now the caller's, or -1.
  int Take(const Address& address);

  // Has the old process give up state_dir, and mails all that it owes or will owe to the control
  // thread. Returns false if it is of a release that keeps state_dir until it ends.
  bool TakeDebts(SharedState& shared);
  // Tells the old process to drain, and returns when it has given up the name.
  void TakeOver();
  // Mails its clients to the reactors as they come. `listeners` are this process's addresses.
  void TakeClients(SharedState& shared, std::vector<std::string> listeners);
  // For an old process that keeps state_dir: ends the requests that it is still waiting for.
  void CutDrainShort() const;

  // Whether no more clients will come.
  bool done() const { return !receiving_; }

 private:
  explicit HandoverClient(std::string name) : name_(std::move(name)) {}

  absl::Status Call();

  std::string name_;
  std::unique_ptr<HandoverChannel> channel_;
  std::vector<int> listeners_;
  std::atomic<bool> receiving_ = false;
  EventFd stop_;
  std::vector<std::thread> threads_;
};

}  // namespace carpool
