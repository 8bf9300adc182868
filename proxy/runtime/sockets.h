// What both engines do in the same way.
#pragma once

#include <netinet/in.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <ctime>
#include <functional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "proxy/runtime/engine.h"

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

// Describes as many of `slices` as `pieces` has room for.
inline msghdr Gather(std::span<const Slice> slices, std::span<iovec> pieces) {
  const size_t count = std::min(slices.size(), pieces.size());
  for (size_t i = 0; i < count; ++i)
    pieces[i] = {const_cast<char*>(slices[i].bytes.data()), slices[i].bytes.size()};
  return {.msg_iov = pieces.data(), .msg_iovlen = count};
}

// A stream that owns a socket. It notes what its owner asks for, and joins `State::due`, where its
// engine finds it at the next Wait().
template <typename Self, typename State>
class SocketStream : public Stream {
 public:
  void Flush(Notice notice) final {
    needs_notice_ |= notice == Notice::kPromptly;
    MarkDue();
  }
  void SetPaused(bool paused) final {
    if (std::exchange(paused_, paused) != paused) MarkDue();
  }
  void StopSending() final {
    output_ended_ = true;
    shutdown(descriptor_, SHUT_WR);
    MarkDue();
  }
  bool detachable() const final { return true; }
  void SendNow(std::string_view bytes) final { SendOrDrop(descriptor_, bytes); }
  uint32_t Losses() const final { return TcpLosses(descriptor_); }

 private:
  friend Self;

  SocketStream(State& state, int descriptor, bool datagrams, Handler& handler)
      : Stream(handler), state_(state), descriptor_(descriptor), datagrams_(datagrams) {}
  ~SocketStream() {
    if (descriptor_ >= 0) close(descriptor_);
  }

  void MarkDue() {
    if (!std::exchange(due_, true)) state_.due.push_back(static_cast<Self*>(this));
  }

  State& state_;
  int descriptor_;
  bool datagrams_;
  bool due_ = false;
  bool connecting_ = false;
  bool paused_ = false;
  bool input_ended_ = false;
  bool output_ended_ = false;
  bool needs_notice_ = false;
};

class SocketEngine : public Engine {
 public:
  Instant Now() const final { return now_; }
  int64_t UnixMillis() const final {
    timespec time{};
    clock_gettime(CLOCK_REALTIME_COARSE, &time);
    return time.tv_sec * 1000 + time.tv_nsec / 1'000'000;
  }
  void Refuse(int descriptor, std::string_view last_reply) final {
    SendOrDrop(descriptor, last_reply);
    close(descriptor);
  }

 protected:
  std::vector<Acceptor> acceptors_;
  Instant now_ = Instant::clock::now();
};

}  // namespace carpool
