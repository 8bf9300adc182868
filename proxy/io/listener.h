// Owns a listening socket. All reactors accept on the one descriptor.
#pragma once

#include <memory>

#include "absl/status/statusor.h"
#include "proxy/io/address.h"

namespace carpool {

class Listener {
 public:
  // Replaces a Unix socket that a dead process left behind, and no other file.
  static absl::StatusOr<std::unique_ptr<Listener>> Open(const Address& address);

  Listener(const Listener&) = delete;
  Listener& operator=(const Listener&) = delete;
  ~Listener();

  int descriptor() const { return descriptor_; }
  // With the port that the kernel chose, if 0 was asked for.
  Address address() const;

  // Stops listening, which frees the address. The descriptor stays open, for those still using it.
  void Refuse();

 private:
  explicit Listener(int descriptor) : descriptor_(descriptor) {}

  int descriptor_;
  bool owns_path_ = false;
};

}  // namespace carpool
