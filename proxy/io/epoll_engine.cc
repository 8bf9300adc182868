#include "proxy/io/epoll_engine.h"

#include <fcntl.h>
#include <sys/epoll.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <ctime>
#include <thread>
#include <utility>
#include <vector>

#include "proxy/io/epoll_stream.h"
#include "proxy/io/sockets.h"

namespace carpool {
namespace {

class EpollEngine final : public Engine {
 public:
  EpollEngine(const Doorbell& doorbell, int epoll) : doorbell_(doorbell) {
    yard_.epoll = epoll;
    yard_.inbox = Block::Make(Block::kMaxCapacity);
    Watch(doorbell.descriptor(), EPOLLIN, kBellMark);
  }
  EpollEngine(const EpollEngine&) = delete;
  EpollEngine& operator=(const EpollEngine&) = delete;
  ~EpollEngine() override {
    StopListening();
    Dispatch();
    Submit();
    yard_.inbox->Release();
    close(yard_.epoll);
  }

  Instant Now() const override { return now_; }
  int64_t UnixSeconds() const override { return std::time(nullptr); }

  StreamPtr Connect(const Address& address, Stream::Handler& handler) override {
    auto* stream = new EpollStream(yard_, MakeStreamSocket(address, SOCK_NONBLOCK),
                                   /*datagrams=*/false, handler);
    stream->Connect(address);
    return StreamPtr(stream);
  }

  StreamPtr OpenDatagrams(const Address& address, Stream::Handler& handler) override {
    return StreamPtr(
        new EpollStream(yard_, ConnectDatagramSocket(address), /*datagrams=*/true, handler));
  }

  void Listen(int listener, std::function<void(int)> on_accept) override {
    Check(kFirstDoorMark + doors_.size() < kFirstStreamMark);
    // Another thread may take the connection that woke this one.
    fcntl(listener, F_SETFL, fcntl(listener, F_GETFL) | O_NONBLOCK);
    doors_.push_back({.listener = listener, .on_accept = std::move(on_accept)});
  }

  void StopListening() override {
    for (Door& door : doors_) {
      Unwatch(door);
      door.on_accept = nullptr;
    }
  }

  StreamPtr Adopt(int descriptor, Stream::Handler& handler) override {
    return StreamPtr(new EpollStream(yard_, descriptor, /*datagrams=*/false, handler));
  }

  void Refuse(int descriptor, std::string_view farewell) override {
    SendOrDrop(descriptor, farewell);
    close(descriptor);
  }

  void Wait(int completions, Instant deadline) override {
    deadline = std::min(deadline, WatchDoors());
    Submit();
    if (!yard_.inbox->shared()) yard_.inbox_bytes = 0;
    // epoll cannot wait for a number of events, so a linger that finds too few sleeps its time out.
    const bool lingers = completions > 1 && deadline != Instant::max();
    int count = Poll(lingers || !yard_.events.empty() ? now_ : deadline);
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
      } else if (ready.data.u64 >= kFirstDoorMark) {
        doors_[ready.data.u64 - kFirstDoorMark].knocked = true;
      } else {
        eventfd_t rings = 0;
        rung_ = eventfd_read(doorbell_.descriptor(), &rings) == 0;
      }
    }
  }

  int Dispatch() override {
    int count = static_cast<int>(yard_.events.size()) + (std::exchange(rung_, false) ? 1 : 0);
    for (const EpollYard::Event& event : yard_.events) {
      event.stream->Deliver(event);
      if (event.slice.block != nullptr) event.slice.block->Release();
    }
    yard_.events.clear();
    for (Door& door : doors_) {
      if (std::exchange(door.knocked, false)) count += Accept(door);
    }
    return count;
  }

 private:
  // Marks below kFirstStreamMark, where no object lies, are the engine's own.
  static constexpr uint64_t kBellMark = 0;
  static constexpr uint64_t kFirstDoorMark = 1;
  static constexpr uint64_t kFirstStreamMark = 4096;
  static constexpr int kMaxAccepts = 64;

  struct Door {
    int listener;
    std::function<void(int)> on_accept;  // null once stopped
    bool watched = false;
    bool knocked = false;
    Instant paused_until;
  };

  bool Watch(int descriptor, uint32_t events, uint64_t mark) const {
    epoll_event interest{.events = events, .data = {.u64 = mark}};
    return epoll_ctl(yard_.epoll, EPOLL_CTL_ADD, descriptor, &interest) == 0;
  }

  void Unwatch(Door& door) const {
    if (std::exchange(door.watched, false))
      epoll_ctl(yard_.epoll, EPOLL_CTL_DEL, door.listener, nullptr);
  }

  // Returns when a paused door is next due.
  Instant WatchDoors() {
    Instant next = Instant::max();
    for (size_t i = 0; i < doors_.size(); ++i) {
      Door& door = doors_[i];
      if (door.watched || !door.on_accept) continue;
      if (door.paused_until <= now_) {
        door.watched = Watch(door.listener, EPOLLIN | EPOLLEXCLUSIVE, kFirstDoorMark + i);
        door.paused_until = now_ + kAcceptPause;
      }
      if (!door.watched) next = std::min(next, door.paused_until);
    }
    return next;
  }

  int Accept(Door& door) {
    int count = 0;
    for (; count < kMaxAccepts && door.on_accept; ++count) {
      const int descriptor = accept4(door.listener, nullptr, nullptr, SOCK_CLOEXEC);
      if (descriptor >= 0) {
        door.on_accept(descriptor);
        continue;
      }
      if (errno == EAGAIN) break;
      Unwatch(door);
      door.paused_until = now_ + kAcceptPause;
      break;
    }
    return count;
  }

  void Submit() {
    for (EpollStream* stream : yard_.due) stream->Submit();
    yard_.due.clear();
  }

  int Poll(Instant deadline) {
    using std::chrono::milliseconds;
    using std::chrono::seconds;
    const Duration limit = deadline <= now_ ? Duration()
                                            : std::clamp<Duration>(deadline - Instant::clock::now(),
                                                                   {}, seconds(3600));
    const timespec timeout{limit / seconds(1), (limit % seconds(1)).count()};
    int count = fine_timeouts_
                    ? epoll_pwait2(yard_.epoll, ready_.data(), ready_.size(), &timeout, nullptr)
                    : -1;
    // That call came with Linux 5.11, and seccomp profiles were slower still.
    if (count < 0 && (errno == ENOSYS || errno == EPERM)) fine_timeouts_ = false;
    if (!fine_timeouts_)
      count = epoll_wait(yard_.epoll, ready_.data(), ready_.size(),
                         std::chrono::ceil<milliseconds>(limit).count());
    interrupted_ = count < 0;
    return std::max(count, 0);
  }

  const Doorbell& doorbell_;
  EpollYard yard_;
  std::vector<Door> doors_;
  std::array<epoll_event, 1024> ready_{};
  Instant now_ = Instant::clock::now();
  bool rung_ = false;
  bool interrupted_ = false;
  bool fine_timeouts_ = true;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Engine>> MakeEpollEngine(const Doorbell& doorbell) {
  const int epoll = epoll_create1(EPOLL_CLOEXEC);
  if (epoll < 0) return absl::ErrnoToStatus(errno, "cannot set up epoll");
  return std::make_unique<EpollEngine>(doorbell, epoll);
}

}  // namespace carpool
