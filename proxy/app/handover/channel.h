// The link between a running process and the one that replaces it. They meet at an abstract Unix
// socket, named after a listening address, and deal only with their own user or with root.
//
//   old: kListener ... kNoMore
//   new: kWantState       a release that has no state to give hangs up, and is called again
//   old: kDebtChannel     on which it sends kDebts from now on, each answered by kRecorded
//   new: kReady           it accepts clients by now
//   old: kReady, then a kClient for each connection
//
// Every release must be able to follow every other, so a kind keeps its letter and its meaning.
#pragma once

#include <sys/socket.h>

#include <memory>
#include <string>
#include <string_view>

#include "proxy/runtime/address.h"
#include "proxy/runtime/engine.h"
#include "proxy/runtime/event_fd.h"

namespace carpool {

class HandoverChannel {
 public:
  enum class Kind : char {
    kFailed = 0,
    kListener = 'L',
    kNoMore = '.',
    kWantState = 'S',
    kDebtChannel = 'J',
    kDebts = 'D',
    kRecorded = 'K',
    kReady = 'R',
    kClient = 'C',
  };
  struct Message {
    Kind kind = Kind::kFailed;
    std::string body;
    int descriptor = -1;  // the receiver's to close
  };

  // These give null on a failure. What Listen() gives can only Accept().
  static std::unique_ptr<HandoverChannel> Listen(const std::string& name);
  static std::unique_ptr<HandoverChannel> Connect(const std::string& name);
  std::unique_ptr<HandoverChannel> Accept() const;

  explicit HandoverChannel(int descriptor) : descriptor_(descriptor) {}
  HandoverChannel(const HandoverChannel&) = delete;
  HandoverChannel& operator=(const HandoverChannel&) = delete;
  ~HandoverChannel();

  // For each send and receive.
  void SetTimeout(Duration timeout) const;
  // `descriptor` stays the caller's.
  bool Send(Kind kind, std::string_view body = {}, int descriptor = -1) const;
  // After kFailed, errno is EAGAIN if the time ran out.
  Message Receive() const;
  // Returns false once `stop` has been notified.
  bool AwaitInput(const EventFd& stop) const;

  ucred Peer() const;
  bool IsTrusted() const;

 private:
  int descriptor_;
};

}  // namespace carpool
