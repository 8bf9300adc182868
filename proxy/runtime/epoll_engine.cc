#include "proxy/runtime/epoll_engine.h"

#include <sys/epoll.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <ctime>
#include <thread>
#include <utility>

#include "proxy/runtime/epoll_stream.h"
#include "proxy/runtime/sockets.h"

namespace carpool {
namespace {

class EpollEngine final : public SocketEngine {
 public:
  EpollEngine(const EventFd& wakeup, int epoll) : wakeup_(wakeup) {
    state_.epoll = epoll;
    state_.inbox = Block::Make(Block::kMaxCapacity);
    Watch(wakeup.descriptor(), EPOLLIN, kWakeupMark);
  }
  EpollEngine(const EpollEngine&) = delete;
  EpollEngine& operator=(const EpollEngine&) = delete;
  ~EpollEngine() override {
    StopListening();
    Dispatch();
    Submit();
    state_.inbox->Release();
    close(state_.epoll);
  }

  StreamPtr Connect(const Address& address, Stream::Handler& handler) override {
    auto* stream = new EpollStream(state_, MakeStreamSocket(address, SOCK_NONBLOCK),
                                   /*datagrams=*/false, handler);
    stream->Connect(address);
    return StreamPtr(stream);
  }

  StreamPtr OpenDatagrams(const Address& address, Stream::Handler& handler) override {
    return StreamPtr(
        new EpollStream(state_, ConnectDatagramSocket(address), /*datagrams=*/true, handler));
  }

  void Listen(int listener, std::function<void(int)> on_accept) override {
    Check(kFirstAcceptorMark + acceptors_.size() < kFirstStreamMark);
    // Another thread may take the connection that woke this one.
    SetNonblocking(listener);
    acceptors_.push_back({.listener = listener, .on_accept = std::move(on_accept)});
  }

  void StopListening() override {
    for (Acceptor& acceptor : acceptors_) {
      Unwatch(acceptor);
      acceptor.on_accept = nullptr;
    }
  }

  bool FinishListening() override {
    for (Acceptor& acceptor : acceptors_) {
      Unwatch(acceptor);
      AcceptQueued(acceptor);
    }
    return SocketEngine::FinishListening();
  }

  StreamPtr Adopt(int descriptor, Stream::Handler& handler) override {
    return StreamPtr(new EpollStream(state_, descriptor, /*datagrams=*/false, handler));
  }

  void Wait(int completions, Instant deadline) override {
    deadline = std::min(deadline, WatchAcceptors());
    Submit();
    if (!state_.inbox->shared()) state_.inbox_bytes = 0;
    // epoll cannot wait for a number of events, so a linger that finds too few sleeps its time out.
    const bool lingers = completions > 1 && deadline != Instant::max();
    int count = Poll(lingers || !state_.events.empty() ? now_ : deadline);
    if (lingers && count < completions) {
      std::this_thread::sleep_until(deadline);
      count = Poll(now_);
    }
    now_ = Instant::clock::now();
    // SIGCONT ends a wait with nothing, though replies may have come while the process was stopped.
    if (count == 0 && std::exchange(interrupted_, false)) count = Poll(now_);
    for (const epoll_event& ready : std::span(ready_).first(count)) {
      if (ready.data.u64 >= kFirstStreamMark) {
        static_cast<EpollStream*>(ready.data.ptr)->OnReady(ready.events);
      } else if (ready.data.u64 >= kFirstAcceptorMark) {
        acceptors_[ready.data.u64 - kFirstAcceptorMark].ready = true;
      } else {
        eventfd_t rings = 0;
        woken_ = eventfd_read(wakeup_.descriptor(), &rings) == 0;
      }
    }
  }

  int Dispatch() override {
    int count = static_cast<int>(state_.events.size()) + (std::exchange(woken_, false) ? 1 : 0);
    for (const EpollState::Event& event : state_.events) {
      event.stream->Deliver(event);
      if (event.slice.block != nullptr) event.slice.block->Release();
    }
    state_.events.clear();
    for (Acceptor& acceptor : acceptors_) {
      if (std::exchange(acceptor.ready, false)) count += Accept(acceptor);
    }
    return count;
  }

 private:
  // Marks below kFirstStreamMark, where no object lies, are the engine's own.
  static constexpr uint64_t kWakeupMark = 0;
  static constexpr uint64_t kFirstAcceptorMark = 1;
  static constexpr uint64_t kFirstStreamMark = 4096;
  static constexpr int kMaxAccepts = 64;

  bool Watch(int descriptor, uint32_t events, uint64_t mark) const {
    epoll_event interest{.events = events, .data = {.u64 = mark}};
    return epoll_ctl(state_.epoll, EPOLL_CTL_ADD, descriptor, &interest) == 0;
  }

  void Unwatch(Acceptor& acceptor) const {
    if (std::exchange(acceptor.armed, false))
      epoll_ctl(state_.epoll, EPOLL_CTL_DEL, acceptor.listener, nullptr);
  }

  // Returns when a paused acceptor is next due.
  Instant WatchAcceptors() {
    Instant next = Instant::max();
    for (size_t i = 0; i < acceptors_.size(); ++i) {
      Acceptor& acceptor = acceptors_[i];
      if (acceptor.armed || !acceptor.on_accept) continue;
      if (acceptor.paused_until <= now_) {
        acceptor.armed = Watch(acceptor.listener, EPOLLIN | EPOLLEXCLUSIVE, kFirstAcceptorMark + i);
        acceptor.paused_until = now_ + kAcceptPause;
      }
      if (!acceptor.armed) next = std::min(next, acceptor.paused_until);
    }
    return next;
  }

  int Accept(Acceptor& acceptor) {
    int count = 0;
    for (; count < kMaxAccepts && acceptor.on_accept; ++count) {
      const int descriptor = accept4(acceptor.listener, nullptr, nullptr, SOCK_CLOEXEC);
      if (descriptor >= 0) {
        acceptor.on_accept(descriptor);
        continue;
      }
      if (errno == EAGAIN) break;
      Unwatch(acceptor);
      acceptor.paused_until = now_ + kAcceptPause;
      break;
    }
    return count;
  }

  void Submit() {
    for (EpollStream* stream : state_.due) stream->Submit();
    state_.due.clear();
  }

  int Poll(Instant deadline) {
    using std::chrono::milliseconds;
    using std::chrono::seconds;
    const Duration limit = deadline <= now_ ? Duration()
                                            : std::clamp<Duration>(deadline - Instant::clock::now(),
                                                                   {}, seconds(3600));
    const timespec timeout{limit / seconds(1), (limit % seconds(1)).count()};
    int count = fine_timeouts_
                    ? epoll_pwait2(state_.epoll, ready_.data(), ready_.size(), &timeout, nullptr)
                    : -1;
    // That call came with Linux 5.11, and seccomp profiles were slower still.
    if (count < 0 && (errno == ENOSYS || errno == EPERM)) fine_timeouts_ = false;
    if (!fine_timeouts_)
      count = epoll_wait(state_.epoll, ready_.data(), ready_.size(),
                         std::chrono::ceil<milliseconds>(limit).count());
    interrupted_ = count < 0;
    return std::max(count, 0);
  }

  const EventFd& wakeup_;
  EpollState state_;
  std::array<epoll_event, 1024> ready_{};
  bool woken_ = false;
  bool interrupted_ = false;
  bool fine_timeouts_ = true;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Engine>> MakeEpollEngine(const EventFd& wakeup) {
  const int epoll = epoll_create1(EPOLL_CLOEXEC);
  if (epoll < 0) return absl::ErrnoToStatus(errno, "cannot set up epoll");
  return std::make_unique<EpollEngine>(wakeup, epoll);
}

}  // namespace carpool
