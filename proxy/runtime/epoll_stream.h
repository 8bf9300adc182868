// One socket of the epoll engine. The engine does its I/O in Wait(), and keeps what came of it as
// events for Dispatch(). The stream outlives its owner's handle until the next Wait().
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "proxy/runtime/sockets.h"

namespace carpool {

class EpollStream;

// What the streams of one engine share.
struct EpollState {
  struct Event {
    enum Kind : uint8_t { kConnected, kReceived, kSent, kEnded };
    EpollStream* stream;
    Kind kind;
    int error = 0;
    Slice slice;  // holds a reference to its block
  };

  int epoll = -1;
  std::vector<EpollStream*> due;  // have something to send or to watch, or are to be freed
  std::vector<Event> events;
  // Receives land side by side in this block, until it is nearly full.
  Block* inbox = nullptr;
  size_t inbox_bytes = 0;
};

class EpollStream final : public SocketStream<EpollStream, EpollState> {
 public:
  // A negative `descriptor` is the errno value with which the stream is to fail.
  EpollStream(EpollState& state, int descriptor, bool datagrams, Handler& handler);

  void Connect(const Address& address);
  int Detach() override;

  // For the engine. Submit() may free the stream.
  void Submit();
  void OnReady(uint32_t readiness);
  void Deliver(const EpollState::Event& event);

 private:
  ~EpollStream() = default;
  void Close() override;
  void Watch();
  void Send();
  // Returns whether more may be waiting.
  bool Receive();
  void Fail(int error);

  uint32_t watched_ = 0;
  bool blocked_ = false;  // the kernel has no room for more output
};

}  // namespace carpool
