// A stream with a timeout, and one way to end. The base of every connection of the replicator.
#pragma once

#include <cerrno>
#include <string>
#include <string_view>
#include <system_error>

#include "proxy/io/loop.h"
#include "tools/replicator/guards.h"

namespace carpool::replicator {

class Socket : protected Stream::Handler {
 public:
  Socket(const Socket&) = delete;
  Socket& operator=(const Socket&) = delete;

  bool open() const { return stream_ != nullptr; }

  // Drops all that is pending, and reports nothing. Safe inside any callback.
  void Close() {
    stream_.reset();
    watchdog_.Stop();
    Forget();
  }

 protected:
  Socket(Loop& loop, Duration timeout)
      : loop_(loop), watchdog_(loop, timeout, [this] { OnEnd(ETIMEDOUT); }) {}
  ~Socket() = default;

  void Dial(const Address& address) { Take(loop_.engine().Connect(address, *this)); }
  void Adopt(int descriptor) { Take(loop_.engine().Adopt(descriptor, *this)); }

  void Write(std::string_view bytes) {
    if (!open()) return;
    stream_->output().Append(bytes);
    stream_->Flush(Stream::Notice::kWhenConvenient);
  }

  void Fail(const std::string& reason) {
    Close();
    OnFailure(reason);
  }

  // Whether the last failure was silence.
  bool timed_out() const { return timed_out_; }
  Loop& loop() const { return loop_; }
  // Fed by what arrives, and by the progress of a large send.
  Watchdog& watchdog() { return watchdog_; }

 private:
  // Clears what belonged to the connection that has ended.
  virtual void Forget() = 0;
  virtual void OnBytes(const Slice& slice) = 0;
  // The socket is closed by now. It may be opened again, but not destroyed.
  virtual void OnFailure(const std::string& reason) = 0;

  void Take(StreamPtr stream) {
    Close();
    stream_ = std::move(stream);
    timed_out_ = false;
    watchdog_.Feed();
  }

  void OnReceive(const Slice& slice) final {
    watchdog_.Feed();
    OnBytes(slice);
  }
  void OnSent() final { watchdog_.Feed(); }
  void OnEnd(int error) final {
    timed_out_ = error == ETIMEDOUT;
    Fail(error == 0 ? "it closed the connection" : std::generic_category().message(error));
  }

  Loop& loop_;
  StreamPtr stream_;
  Watchdog watchdog_;
  bool timed_out_ = false;
};

}  // namespace carpool::replicator
