// The completion-style interface between the program and the network. An engine belongs to one
// thread. It owns the sockets and every byte that the kernel may still touch, so a connection's
// owner can drop it at any moment, even from inside one of its callbacks.
#pragma once

#include <chrono>
#include <functional>
#include <memory>
#include <string>
#include <string_view>
#include <system_error>

#include "proxy/runtime/address.h"
#include "proxy/runtime/buffer.h"

namespace carpool {

using Instant = std::chrono::steady_clock::time_point;
using Duration = Instant::duration;

inline double InSeconds(Duration span) { return std::chrono::duration<double>(span).count(); }

class Stream {
 public:
  // Called only from Engine::Dispatch().
  class Handler {
   public:
    virtual void OnConnect() {}
    // The slice is never empty, and lasts for the call unless a Buffer takes it.
    virtual void OnReceive(const Slice& slice) = 0;
    // Some of output() has left.
    virtual void OnSent() {}
    // With 0 the peer has stopped sending, and may still be listening. With an errno value the
    // connection has failed.
    virtual void OnEnd(int error) = 0;

   protected:
    ~Handler() = default;
  };

  // kWhenConvenient lets the engine send without a completion, and never call OnSent().
  enum class Notice : uint8_t { kWhenConvenient, kPromptly };

  struct Closer {
    void operator()(Stream* stream) const { stream->Close(); }
  };

  // Bytes not yet sent. Append, then Flush().
  Buffer& output() { return output_; }
  // Sends the output at the end of this loop turn.
  virtual void Flush(Notice notice) = 0;
  // While paused, only what the kernel has already handed over still arrives.
  virtual void SetPaused(bool paused) = 0;
  // Gives up the unsent output and tells the peer that no more will come. Receiving goes on.
  virtual void StopSending() = 0;

  // Whether the kernel has all of its state, so that another process could go on with it.
  virtual bool detachable() const { return false; }
  // For one that is paused and has no output: gives up its descriptor. Until the kernel has
  // finished with it, which takes a turn or two, it returns -1.
  virtual int Detach() { return -1; }
  // Whether bytes have arrived that OnReceive() has yet to tell of.
  virtual bool has_partial_input() const { return false; }

  // Sends a datagram, or a connection's last words, past output(). It may drop them.
  virtual void SendNow(std::string_view /*bytes*/) {}
  // A count that rises when the network loses packets, either way. It takes a system call.
  virtual uint32_t Losses() const { return 0; }
  // What OnEnd() means.
  virtual std::string Explain(int error) const {
    return error == 0 ? "it closed the connection" : std::generic_category().message(error);
  }

  void set_handler(Handler& handler) { handler_ = &handler; }

 protected:
  explicit Stream(Handler& handler) : handler_(&handler) {}
  ~Stream() = default;
  // Ends the callbacks at once and gives up the unsent output.
  virtual void Close() = 0;

  Handler* handler_;
  Buffer output_{/*least_block_bytes=*/4096};
};

using StreamPtr = std::unique_ptr<Stream, Stream::Closer>;

class Engine {
 public:
  virtual ~Engine() = default;

  // The time when the last Wait() returned.
  virtual Instant Now() const = 0;
  virtual int64_t UnixMillis() const = 0;
  int64_t UnixSeconds() const { return UnixMillis() / 1000; }

  // Ends in OnConnect() or OnEnd(). Closing such a stream resets it, so that bytes which have not
  // left this host never do.
  virtual StreamPtr Connect(const Address& address, Stream::Handler& handler) = 0;

  // A UDP socket that can send at once. Each OnReceive() is one datagram, and OnEnd() tells that
  // the port is closed, or of any other failure.
  virtual StreamPtr OpenDatagrams(const Address& address, Stream::Handler& handler) = 0;

  // Accepts on `listener`, which stays the caller's. Each descriptor must go to Adopt() or
  // Refuse(), of this engine or another.
  virtual void Listen(int listener, std::function<void(int descriptor)> on_accept) = 0;
  virtual void StopListening() = 0;
  // As StopListening(), but still delivers what the kernel has accepted. Returns whether there can
  // be no more of that; call it again until it does.
  virtual bool FinishListening() {
    StopListening();
    return true;
  }
  virtual StreamPtr Adopt(int descriptor, Stream::Handler& handler) = 0;
  virtual void Refuse(int descriptor, std::string_view last_reply) = 0;

  // Starts what is pending, then sleeps until there are `completions`, or until `deadline`. The
  // thread's wake-up counts as one. Everything that Dispatch() will report has been received when
  // this returns, so shared state that is read in between is at least as new as those bytes.
  virtual void Wait(int completions, Instant deadline) = 0;
  // Runs the callbacks. Returns the number of completions.
  virtual int Dispatch() = 0;
};

}  // namespace carpool
