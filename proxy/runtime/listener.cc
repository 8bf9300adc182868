#include "proxy/runtime/listener.h"

#include <linux/tcp.h>
#include <netinet/in.h>
#include <unistd.h>

#include <cerrno>
#include <filesystem>
#include <thread>

namespace carpool {
namespace {

// The kernel cuts it down to net.core.somaxconn.
constexpr int kBacklog = 65535;

void Enable(int descriptor, int level, int option) {
  const int on = 1;
  setsockopt(descriptor, level, option, &on, sizeof(on));
}

void RemoveIfAbandoned(const Address& address) {
  std::error_code ignored;
  if (!std::filesystem::is_socket(address.ToString(), ignored)) return;
  const int probe = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  if (probe < 0) return;
  if (connect(probe, address.get(), address.size()) != 0 && errno == ECONNREFUSED) {
    std::filesystem::remove(address.ToString(), ignored);
  }
  close(probe);
}

// A ring is torn down in the background, so the sockets of a killed process outlive it for a
// moment. Returns 0 or an errno value.
int BindPatiently(int descriptor, const Address& address) {
  for (int tries_left = 100;; --tries_left) {
    if (address.family() == AF_UNIX) RemoveIfAbandoned(address);
    if (bind(descriptor, address.get(), address.size()) == 0) return 0;
    if (errno != EADDRINUSE || tries_left == 0) return errno;
    std::this_thread::sleep_for(std::chrono::milliseconds(20));
  }
}

}  // namespace

absl::StatusOr<std::unique_ptr<Listener>> Listener::Open(const Address& address) {
  const std::string failure = "cannot listen on " + address.ToString();
  const int descriptor = socket(address.family(), SOCK_STREAM | SOCK_CLOEXEC, 0);
  if (descriptor < 0) return absl::ErrnoToStatus(errno, failure);
  auto listener = std::make_unique<Listener>(descriptor);

  if (address.family() != AF_UNIX) {
    Enable(descriptor, SOL_SOCKET, SO_REUSEADDR);
    // Accepted sockets inherit these.
    Enable(descriptor, SOL_SOCKET, SO_KEEPALIVE);
    Enable(descriptor, IPPROTO_TCP, TCP_NODELAY);
    // So that 0.0.0.0 and [::] can both be listed.
    if (address.family() == AF_INET6) Enable(descriptor, IPPROTO_IPV6, IPV6_V6ONLY);
  }
  if (const int error = BindPatiently(descriptor, address))
    return absl::ErrnoToStatus(error, failure);
  if (listen(descriptor, kBacklog) != 0) return absl::ErrnoToStatus(errno, failure);
  listener->owned_ = true;
  return listener;
}

Listener::~Listener() {
  Refuse();
  close(descriptor_);
}

void Listener::Refuse() {
  if (!owned_.exchange(false)) return;
  if (address().family() == AF_UNIX) unlink(address().ToString().c_str());
  shutdown(descriptor_, SHUT_RD);
}

Address BoundAddress(int descriptor) {
  sockaddr_storage storage{};
  socklen_t size = sizeof(storage);
  auto* address = reinterpret_cast<sockaddr*>(&storage);
  getsockname(descriptor, address, &size);
  return {address, size};
}

}  // namespace carpool
