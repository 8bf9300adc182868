// A stream with a timeout, and one way to end. The base of the connections for background work.
#pragma once

#include <cerrno>
#include <string>
#include <string_view>

#include "proxy/runtime/guards.h"
#include "proxy/runtime/loop.h"

namespace carpool {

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

  void Dial(const Address& address) { Take(OpenStream(address)); }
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
  bool timed_out() const { return error_ == ETIMEDOUT; }
  // Whether it was that nothing listens at the address.
  bool was_refused() const { return error_ == ECONNREFUSED || error_ == ENOENT; }
  Loop& loop() const { return loop_; }
  // Fed by what arrives, and by the progress of a large send.
  Watchdog& watchdog() { return watchdog_; }

 private:
  virtual StreamPtr OpenStream(const Address& address) {
    return loop_.engine().Connect(address, *this);
  }
  virtual std::string Explain(int error) const { return stream_->Explain(error); }
  virtual void OnProgress() { watchdog_.Feed(); }
  // Clears what belonged to the connection that has ended.
  virtual void Forget() = 0;
  virtual void OnBytes(const Slice& slice) = 0;
  // The socket is closed by now. It may be opened again, but not destroyed.
  virtual void OnFailure(const std::string& reason) = 0;

  void Take(StreamPtr stream) {
    Close();
    stream_ = std::move(stream);
    error_ = 0;
    watchdog_.Feed();
  }

  void OnReceive(const Slice& slice) final {
    OnProgress();
    OnBytes(slice);
  }
  void OnSent() final { OnProgress(); }
  void OnEnd(int error) final {
    error_ = error;
    Fail(Explain(error));
  }

  Loop& loop_;
  StreamPtr stream_;
  Watchdog watchdog_;
  int error_ = 0;
};

}  // namespace carpool
