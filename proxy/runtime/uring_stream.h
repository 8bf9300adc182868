// One socket of the io_uring engine. It outlives its owner's handle until its last completion, so
// neither its descriptor's number nor its address, which is in its tags, is ever reused too early.
#pragma once

#include <sys/socket.h>

#include <array>
#include <cstdint>
#include <memory>
#include <vector>

#include "proxy/runtime/ring.h"
#include "proxy/runtime/sockets.h"

namespace carpool {

class UringStream;

// What the streams of one engine share.
struct UringState {
  Ring ring;
  // Clients whose receives found no buffer. Armed all at once, most would only fail again.
  std::vector<UringStream*> parked;
  std::vector<UringStream*> due;  // have something to submit, or are to be freed
  std::vector<UringStream*> sending_unconfirmed;
  size_t alive = 0;
};

class UringStream final : public SocketStream<UringStream, UringState> {
 public:
  // A negative `descriptor` is the errno value with which a connect is to fail.
  UringStream(UringState& state, ReceiveBuffers& buffers, int descriptor, bool datagrams,
              Handler& handler);

  void Connect(const Address& address);
  int Detach() override;

  // For the engine. Submit() may free the stream.
  void Submit();
  void Unpark() {
    parked_ = false;
    MarkDue();
  }
  // Notes that a send has a completion. The engine calls it before ConfirmSend().
  static void Preview(const Completion& completion);
  void ConfirmSend();
  // The buffers for want of which this completion ends a receive, or null.
  static ReceiveBuffers* Starved(const Completion& completion);
  // Starts such a receive again, in place of Complete().
  static void Resume(const Completion& completion) { Owner(completion).SubmitReceive(); }
  bool dialed() const { return dialed_; }
  static void Complete(const Completion& completion);

 private:
  enum Kind : uint8_t { kConnect = 1, kReceive = 2, kSend = 3, kKindMask = 3 };

  // What an operation needs beyond one pointer. Idle streams have none.
  struct Extras {
    Address address;
    msghdr message;
    std::array<iovec, 64> pieces;
  };

  ~UringStream();
  void Close() override;

  static UringStream& Owner(const Completion& completion);
  uint64_t Tag(Kind kind) { return reinterpret_cast<uintptr_t>(this) | kind; }
  void SubmitReceive();
  void SubmitSend();
  void OnConnected(int result);
  void OnReceived(const Completion& completion);
  void OnSendDone(int result);
  void Fail(int error);

  ReceiveBuffers& buffers_;
  std::unique_ptr<Extras> extras_;
  size_t unconfirmed_bytes_ = 0;  // of a send that has a completion only if it falls short
  bool parked_ = false;
  bool dialed_ = false;
  bool receiving_ = false;
  bool sending_ = false;
  bool cancelling_ = false;
};

}  // namespace carpool
