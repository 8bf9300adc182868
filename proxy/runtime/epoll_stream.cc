#include "proxy/runtime/epoll_stream.h"

#include <sys/epoll.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <utility>

namespace carpool {
namespace {

constexpr size_t kLeastInboxRoom = size_t{16} << 10;
// In one turn, so that a flood from one peer does not starve the others.
constexpr int kMaxReceives = 4;
constexpr int kMaxDatagrams = 1024;

}  // namespace

EpollStream::EpollStream(EpollState& state, int descriptor, bool datagrams, Handler& handler)
    : SocketStream(state, descriptor, datagrams, handler) {
  MarkDue();
}

void EpollStream::Connect(const Address& address) {
  connecting_ = true;
  if (descriptor_ < 0 || connect(descriptor_, address.get(), address.size()) == 0 ||
      errno == EINPROGRESS)
    return;
  close(std::exchange(descriptor_, -errno));
}

int EpollStream::Detach() { return watched_ != 0 ? -1 : std::exchange(descriptor_, -1); }

void EpollStream::Close() {
  handler_ = nullptr;
  MarkDue();
}

void EpollStream::Submit() {
  if (handler_ == nullptr) {
    // A socket stays in the set while any process has it open, as the old one may in a takeover.
    if (watched_ != 0) epoll_ctl(state_.epoll, EPOLL_CTL_DEL, descriptor_, nullptr);
    delete this;
    return;
  }
  if (descriptor_ < 0) Fail(-descriptor_);
  if (output_ended_) output_.Clear();
  if (!connecting_ && !blocked_) Send();
  Watch();
  due_ = false;
}

// With no interest it leaves the set, or a hang-up would be reported for ever.
void EpollStream::Watch() {
  uint32_t wanted = 0;
  if (!connecting_ && !paused_ && !input_ended_) wanted |= EPOLLIN;
  if ((connecting_ || blocked_) && !output_ended_) wanted |= EPOLLOUT;
  if (wanted == watched_) return;
  const int change = watched_ == 0 ? EPOLL_CTL_ADD : EPOLL_CTL_MOD;
  epoll_event interest{.events = wanted, .data = {.ptr = this}};
  if (epoll_ctl(state_.epoll, wanted == 0 ? EPOLL_CTL_DEL : change, descriptor_, &interest) != 0)
    return Fail(errno);
  watched_ = wanted;
}

void EpollStream::OnReady(uint32_t readiness) {
  if (std::exchange(connecting_, false)) {
    int error = 0;
    socklen_t size = sizeof(error);
    getsockopt(descriptor_, SOL_SOCKET, SO_ERROR, &error, &size);
    if (error != 0) return Fail(error);
    state_.events.push_back({this, EpollState::Event::kConnected});
    return MarkDue();
  }
  if ((readiness & ~EPOLLOUT) != 0 && (watched_ & EPOLLIN) != 0) {
    for (int left = datagrams_ ? kMaxDatagrams : kMaxReceives; left > 0 && Receive();) --left;
  }
  if ((readiness & ~EPOLLIN) != 0 && std::exchange(blocked_, false)) MarkDue();
}

bool EpollStream::Receive() {
  if (Block::kMaxCapacity - state_.inbox_bytes < kLeastInboxRoom) {
    std::exchange(state_.inbox, Block::Make(Block::kMaxCapacity))->Release();
    state_.inbox_bytes = 0;
  }
  char* const start = state_.inbox->data() + state_.inbox_bytes;
  const size_t room = Block::kMaxCapacity - state_.inbox_bytes;
  const ssize_t count = recv(descriptor_, start, room, MSG_DONTWAIT);
  if (count > 0) {
    state_.inbox_bytes += count;
    state_.inbox->Retain();
    state_.events.push_back(
        {this, EpollState::Event::kReceived, 0, {{start, start + count}, state_.inbox}});
    return datagrams_ || std::cmp_equal(count, room);
  }
  if (count == 0) {
    if (datagrams_) return true;
    input_ended_ = true;
    state_.events.push_back({this, EpollState::Event::kEnded});
    MarkDue();
  } else if (errno != EAGAIN) {
    Fail(errno);
  }
  return false;
}

void EpollStream::Send() {
  const size_t before = output_.size();
  while (!output_.empty() && !blocked_) {
    std::array<iovec, 64> pieces;
    const msghdr message = Gather(output_.slices(), pieces);
    const ssize_t sent = sendmsg(descriptor_, &message, MSG_DONTWAIT | MSG_NOSIGNAL);
    if (sent < 0 && errno != EAGAIN) return Fail(errno);
    blocked_ = sent < 0;
    output_.Consume(std::max<ssize_t>(sent, 0));
  }
  if (output_.size() < before && (needs_notice_ || blocked_))
    state_.events.push_back({this, EpollState::Event::kSent});
  if (before > 0) needs_notice_ = blocked_;
}

void EpollStream::Fail(int error) {
  if (!input_ended_ || !output_ended_)
    state_.events.push_back({this, EpollState::Event::kEnded, error});
  input_ended_ = output_ended_ = true;
  MarkDue();
}

void EpollStream::Deliver(const EpollState::Event& event) {
  if (handler_ == nullptr) return;
  switch (event.kind) {
    case EpollState::Event::kConnected: return handler_->OnConnect();
    case EpollState::Event::kReceived: return handler_->OnReceive(event.slice);
    case EpollState::Event::kSent: return handler_->OnSent();
    case EpollState::Event::kEnded: return handler_->OnEnd(event.error);
  }
}

}  // namespace carpool
