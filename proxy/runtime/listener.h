// Owns a listening socket. All reactors accept on the one descriptor.
#pragma once

#include <atomic>
#include <memory>

#include "absl/status/statusor.h"
#include "proxy/runtime/address.h"

namespace carpool {

Address BoundAddress(int descriptor);

class Listener {
 public:
  // Replaces a Unix socket that a dead process left behind, and no other file.
  static absl::StatusOr<std::unique_ptr<Listener>> Open(const Address& address);

  // Takes a socket that another process listened on. It starts as not owned.
  explicit Listener(int descriptor) : descriptor_(descriptor) {}
  Listener(const Listener&) = delete;
  Listener& operator=(const Listener&) = delete;
  ~Listener();

  int descriptor() const { return descriptor_; }
  // With the port that the kernel chose, if 0 was asked for.
  Address address() const { return BoundAddress(descriptor_); }
  // Whether no other process will go on listening on it.
  void set_owned(bool owned) { owned_ = owned; }

  // Stops listening if it is owned, which frees the address. The descriptor stays open, for those
  // still using it.
  void Refuse();

 private:
  int descriptor_;
  std::atomic<bool> owned_ = false;
};

}  // namespace carpool
