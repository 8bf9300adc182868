#include "proxy/runtime/uring_engine.h"

#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <functional>
#include <utility>
#include <vector>

#include "proxy/runtime/ring.h"
#include "proxy/runtime/sockets.h"
#include "proxy/runtime/uring_stream.h"

namespace carpool {
namespace {

// Tags below kFirstStreamTag, where no object lies, are the engine's own.
constexpr uint64_t kWakeupTag = 1;
constexpr uint64_t kFirstListenerTag = 2;
constexpr uint64_t kFirstStreamTag = 4096;

// A wait that ends this long after its deadline was held up.
constexpr Duration kStall = std::chrono::milliseconds(1);

// Half of the clients' buffers.
constexpr size_t kUnparkedPerTurn = 256;

// Past this, a socket that runs out of buffers waits for the next turn, if it has had any.
constexpr size_t kBytesPerTurn = size_t{1} << 20;

class UringEngine final : public SocketEngine {
 public:
  explicit UringEngine(const EventFd& wakeup) : wakeup_(wakeup) {}
  UringEngine(const UringEngine&) = delete;
  UringEngine& operator=(const UringEngine&) = delete;

  // The kernel must be done with our memory before it is freed.
  ~UringEngine() override {
    StopListening();
    stopping_ = true;
    if (wakeup_armed_) state_.ring.Cancel(kWakeupTag);
    while (state_.alive > 0 || wakeup_armed_ || std::ranges::any_of(acceptors_, &Acceptor::armed)) {
      Wait(1, now_ + std::chrono::milliseconds(1));
      Dispatch();
    }
  }

  int Open() {
    int error = state_.ring.Open();
    if (error == 0) error = accepted_buffers_.Register(state_.ring);
    if (error == 0) error = dialed_buffers_.Register(state_.ring);
    return error;
  }

  StreamPtr Connect(const Address& address, Stream::Handler& handler) override {
    auto* stream = new UringStream(state_, dialed_buffers_, MakeStreamSocket(address, 0),
                                   /*datagrams=*/false, handler);
    stream->Connect(address);
    return StreamPtr(stream);
  }

  StreamPtr OpenDatagrams(const Address& address, Stream::Handler& handler) override {
    // Without a socket, the first receive fails.
    return StreamPtr(new UringStream(state_, accepted_buffers_, ConnectDatagramSocket(address),
                                     /*datagrams=*/true, handler));
  }

  void Listen(int listener, std::function<void(int)> on_accept) override {
    Check(kFirstListenerTag + acceptors_.size() < kFirstStreamTag);
    acceptors_.push_back({.listener = listener, .on_accept = std::move(on_accept)});
  }

  void StopListening() override {
    for (size_t i = 0; i < acceptors_.size(); ++i) {
      if (acceptors_[i].armed) state_.ring.Cancel(kFirstListenerTag + i);
      acceptors_[i].on_accept = nullptr;
    }
  }

  bool FinishListening() override {
    for (size_t i = 0; i < acceptors_.size(); ++i) {
      if (!std::exchange(acceptors_[i].finishing, true) && acceptors_[i].armed)
        state_.ring.Cancel(kFirstListenerTag + i);
    }
    if (std::ranges::any_of(acceptors_, &Acceptor::armed)) return false;
    std::ranges::for_each(acceptors_, AcceptQueued);
    StopListening();
    return true;
  }

  StreamPtr Adopt(int descriptor, Stream::Handler& handler) override {
    return StreamPtr(
        new UringStream(state_, accepted_buffers_, descriptor, /*datagrams=*/false, handler));
  }

  void Wait(int completions, Instant deadline) override {
    deadline = std::min(deadline, ArmAcceptors());
    ArmWakeup();
    const auto unparked = state_.parked.begin() + std::min(state_.parked.size(), kUnparkedPerTurn);
    std::for_each(state_.parked.begin(), unparked, std::mem_fn(&UringStream::Unpark));
    state_.parked.erase(state_.parked.begin(), unparked);
    if (!state_.parked.empty()) deadline = now_;
    // The servers can then work while the clients' replies are being sent.
    std::ranges::partition(state_.due, &UringStream::dialed);
    for (UringStream* stream : state_.due) stream->Submit();
    state_.due.clear();

    const Duration limit =
        deadline == Instant::max() ? Duration::max() : deadline - Instant::clock::now();
    state_.ring.Enter(completions, limit, completions_);
    now_ = Instant::clock::now();
    // After a stall, timeouts are about to fire. The replies that came meanwhile must go first.
    if (deadline < now_ - kStall) state_.ring.CatchUp(completions_);
    while (Feed(accepted_buffers_) || Feed(dialed_buffers_)) state_.ring.CatchUp(completions_);

    for (const Completion& completion : completions_) {
      if (completion.tag >= kFirstStreamTag) UringStream::Preview(completion);
    }
    for (UringStream* stream : state_.sending_unconfirmed) stream->ConfirmSend();
    state_.sending_unconfirmed.clear();
  }

  int Dispatch() override {
    for (const Completion& completion : completions_) {
      if (completion.tag >= kFirstStreamTag) {
        UringStream::Complete(completion);
      } else if (completion.tag >= kFirstListenerTag) {
        OnAccepted(acceptors_[completion.tag - kFirstListenerTag], completion);
      } else if (completion.tag == kWakeupTag) {
        wakeup_armed_ = false;
      }
    }
    const auto count = static_cast<int>(completions_.size());
    completions_.clear();
    return count;
  }

 private:
  // Resumes the receives that ran out of `buffers`, if there are more. Returns whether it did.
  bool Feed(ReceiveBuffers& buffers) {
    bool fed = false;
    size_t bytes = 0;
    for (Completion& completion : completions_) {
      if (completion.tag < kFirstStreamTag) continue;
      if ((completion.flags & IORING_CQE_F_BUFFER) != 0) bytes += completion.result;
      if (UringStream::Starved(completion) != &buffers) continue;
      // More buffers would only move a flood out of its socket. It must not starve the others.
      if (bytes >= kBytesPerTurn) {
        if (HasReceived(completion.tag)) continue;
        if (!buffers.ProvideMore(1)) break;
      } else if (!fed && !buffers.ProvideMore()) {
        break;
      }
      fed = true;
      UringStream::Resume(completion);
      completion.tag = 0;
    }
    return fed;
  }

  bool HasReceived(uint64_t tag) const {
    return std::ranges::any_of(
        completions_, [tag](const Completion& it) { return it.tag == tag && it.result > 0; });
  }

  // Returns when a paused acceptor is next due.
  Instant ArmAcceptors() {
    Instant next = Instant::max();
    for (size_t i = 0; i < acceptors_.size(); ++i) {
      Acceptor& acceptor = acceptors_[i];
      if (acceptor.armed || acceptor.finishing || !acceptor.on_accept) continue;
      if (acceptor.paused_until > now_) {
        next = std::min(next, acceptor.paused_until);
        continue;
      }
      io_uring_sqe* entry = state_.ring.Entry();
      io_uring_prep_multishot_accept(entry, acceptor.listener, nullptr, nullptr, SOCK_CLOEXEC);
      entry->user_data = kFirstListenerTag + i;
      acceptor.armed = true;
    }
    return next;
  }

  void OnAccepted(Acceptor& acceptor, const Completion& completion) {
    acceptor.armed = (completion.flags & IORING_CQE_F_MORE) != 0;
    if (completion.result < 0) {
      acceptor.paused_until = now_ + kAcceptPause;
    } else if (acceptor.on_accept) {
      acceptor.on_accept(completion.result);
    } else {
      close(completion.result);
    }
  }

  void ArmWakeup() {
    if (wakeup_armed_ || stopping_) return;
    io_uring_sqe* entry = state_.ring.Entry();
    io_uring_prep_read(entry, wakeup_.descriptor(), &wakeups_, sizeof(wakeups_), 0);
    entry->user_data = kWakeupTag;
    wakeup_armed_ = true;
  }

  const EventFd& wakeup_;
  // Many clients send little each; a few servers send much.
  ReceiveBuffers accepted_buffers_{/*group=*/0, /*count=*/512, /*block_bytes=*/8192};
  ReceiveBuffers dialed_buffers_{/*group=*/1, /*count=*/256, Block::kMaxCapacity};
  UringState state_;
  std::vector<Completion> completions_;
  eventfd_t wakeups_ = 0;
  bool wakeup_armed_ = false;
  bool stopping_ = false;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Engine>> MakeUringEngine(const EventFd& wakeup) {
  auto engine = std::make_unique<UringEngine>(wakeup);
  if (const int error = engine->Open(); error != 0) {
    return absl::ErrnoToStatus(
        error,
        "cannot set up io_uring, which needs Linux 6.1, some locked memory, and leave "
        "from seccomp and kernel.io_uring_disabled");
  }
  return engine;
}

}  // namespace carpool
