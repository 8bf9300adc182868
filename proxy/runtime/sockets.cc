#include "proxy/runtime/sockets.h"

#include <fcntl.h>
#include <linux/tcp.h>
#include <netinet/in.h>
#include <unistd.h>

#include <cerrno>

#include "proxy/runtime/listener.h"

namespace carpool {

Peer::Peer(int descriptor) {
  socklen_t size = sizeof(address_);
  getpeername(descriptor, reinterpret_cast<sockaddr*>(&address_), &size);
  if (address_.sin6_family != AF_UNIX) return;
  ucred credentials{};
  size = sizeof(credentials);
  getsockopt(descriptor, SOL_SOCKET, SO_PEERCRED, &credentials, &size);
  process_ = credentials.pid;
}

std::string Peer::Host() const {
  const std::string text = ToString();
  return text.substr(0, text.rfind(':'));
}

std::string Peer::ToString() const {
  if (address_.sin6_family == AF_UNIX) return "process " + std::to_string(process_);
  if (address_.sin6_family == AF_UNSPEC) return "unknown";
  return Address(reinterpret_cast<const sockaddr*>(&address_), sizeof(address_)).ToString();
}

int MakeStreamSocket(const Address& address, int flags) {
  const int descriptor = socket(address.family(), SOCK_STREAM | SOCK_CLOEXEC | flags, 0);
  if (descriptor < 0) return -errno;
  if (address.family() == AF_UNIX) return descriptor;
  const int on = 1;
  setsockopt(descriptor, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on));
  const linger reset{.l_onoff = 1, .l_linger = 0};
  setsockopt(descriptor, SOL_SOCKET, SO_LINGER, &reset, sizeof(reset));
  return descriptor;
}

int ConnectDatagramSocket(const Address& address) {
  const int descriptor = socket(address.family(), SOCK_DGRAM | SOCK_CLOEXEC, 0);
  if (descriptor < 0) return -errno;
  // A full window of replies must fit. The kernel cuts this down to net.core.rmem_max.
  const int bytes = 4 << 20;
  setsockopt(descriptor, SOL_SOCKET, SO_RCVBUF, &bytes, sizeof(bytes));
  const bool connected = connect(descriptor, address.get(), address.size()) == 0;
  // If nothing on this host has that port, the kernel may give it to this very socket.
  if (connected && BoundAddress(descriptor) != address) return descriptor;
  const int error = connected ? ECONNREFUSED : errno;
  close(descriptor);
  return -error;
}

void SetNonblocking(int descriptor) {
  fcntl(descriptor, F_SETFL, fcntl(descriptor, F_GETFL) | O_NONBLOCK);
}

void AcceptQueued(const Acceptor& acceptor) {
  // Those that arrive meanwhile wake somebody else, so a flood need not be outrun.
  constexpr int kLongestQueue = 65'535;
  if (!acceptor.on_accept) return;
  SetNonblocking(acceptor.listener);
  for (int count = 0; count < kLongestQueue; ++count) {
    const int descriptor = accept4(acceptor.listener, nullptr, nullptr, SOCK_CLOEXEC);
    if (descriptor < 0) return;
    acceptor.on_accept(descriptor);
  }
}

uint32_t TcpLosses(int descriptor) {
  tcp_info info{};
  socklen_t size = sizeof(info);
  getsockopt(descriptor, IPPROTO_TCP, TCP_INFO, &info, &size);
  // A probe for a reply that is merely slow is sent again too, and is then reported as a duplicate.
  return info.tcpi_rcv_ooopack + info.tcpi_total_retrans - info.tcpi_dsack_dups;
}

void SendOrDrop(int descriptor, std::string_view bytes) {
  const auto try_once = [&] {
    return send(descriptor, bytes.data(), bytes.size(), MSG_DONTWAIT | MSG_NOSIGNAL);
  };
  // This error was meant for the receive, which is what reports it. A second try draws another.
  if (try_once() < 0 && errno == ECONNREFUSED) try_once();
}

}  // namespace carpool
