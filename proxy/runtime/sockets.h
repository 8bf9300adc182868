// The socket calls that both engines make in the same way.
#pragma once

#include <netinet/in.h>

#include <chrono>
#include <functional>
#include <string>
#include <string_view>

#include "proxy/runtime/address.h"

namespace carpool {

// Accepting again at once, with no descriptor free, would spin.
inline constexpr auto kAcceptPause = std::chrono::milliseconds(50);

// What an engine keeps for a listener.
struct Acceptor {
  int listener;
  std::function<void(int)> on_accept;  // null once stopped
  bool armed = false;
  bool finishing = false;
  bool ready = false;  // by epoll's report
  std::chrono::steady_clock::time_point paused_until;
};

// For an acceptor that has stopped waiting. The kernel wakes one waiter for each connection, so if
// that was this one, a process that shares the listener would not notice until the next came.
void AcceptQueued(const Acceptor& acceptor);

// The other end of a connection: an address, or for a Unix socket a process.
class Peer {
 public:
  Peer() = default;
  explicit Peer(int descriptor);

  std::string Host() const;
  // With the port, if there is one.
  std::string ToString() const;

 private:
  sockaddr_in6 address_{};
  pid_t process_ = 0;
};

// These return a descriptor, or an errno value negated.

// Not connected yet. Closing it resets the connection. `flags` are those of socket().
int MakeStreamSocket(const Address& address, int flags);
int ConnectDatagramSocket(const Address& address);

void SetNonblocking(int descriptor);

// Segments sent again, and segments that came after a gap. 0 for a Unix socket.
uint32_t TcpLosses(int descriptor);

// Sends what the kernel takes at once, and reports nothing.
void SendOrDrop(int descriptor, std::string_view bytes);

}  // namespace carpool
