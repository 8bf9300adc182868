// Passes listening sockets from a running process to the one that replaces it, so that no
// connection is refused in between. They meet at an abstract Unix socket, named after a listening
// address, and deal only with their own user or with root.
#pragma once

#include <functional>
#include <memory>
#include <thread>
#include <vector>

#include "absl/status/statusor.h"
#include "proxy/io/address.h"
#include "proxy/io/doorbell.h"

namespace carpool {

// The old process's side.
class Legacy {
 public:
  // Calls `on_taken`, from its own thread, when an heir has said that it is ready. An heir that
  // dies before that changes nothing.
  Legacy(const Address& name, std::vector<int> listeners, std::function<void()> on_taken);
  Legacy(const Legacy&) = delete;
  Legacy& operator=(const Legacy&) = delete;
  ~Legacy();

 private:
  bool AwaitInput(int descriptor) const;
  bool Offer(int heir) const;

  std::vector<int> listeners_;
  Doorbell stop_;
  std::thread thread_;
};

// The new process's side.
class Heir {
 public:
  // Null if nobody has anything to pass on under this name.
  static absl::StatusOr<std::unique_ptr<Heir>> Claim(const Address& name);
  Heir(const Heir&) = delete;
  Heir& operator=(const Heir&) = delete;
  ~Heir();

  // The listener that is bound to `address`, which is now the caller's, or -1.
  int Take(const Address& address);
  // Tells the old process to drain, and returns when it has given up the name.
  void Succeed() const;

 private:
  explicit Heir(int connection) : connection_(connection) {}

  int connection_;
  std::vector<int> listeners_;
};

}  // namespace carpool
