#include "proxy/runtime/handover.h"

#include <poll.h>
#include <sys/un.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstddef>
#include <cstring>
#include <string>
#include <utility>

#include "proxy/runtime/listener.h"

namespace carpool {
namespace {

// Each message is one of these bytes. One that says kListener carries a descriptor.
constexpr char kListener = 'L';
constexpr char kNoMore = '.';
constexpr char kReady = 'R';

Address MeetingPlace(const Address& name) {
  sockaddr_un place{.sun_family = AF_UNIX};
  // The end of a long path tells more than its start.
  std::string text = name.ToString();
  text = "carpool:" + text.substr(text.size() - std::min<size_t>(text.size(), 96));
  text.copy(place.sun_path + 1, text.size());
  return {reinterpret_cast<sockaddr*>(&place),
          static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + 1 + text.size())};
}

int MakeMeetingSocket() { return socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0); }

bool IsTrusted(int connection) {
  ucred peer{};
  socklen_t size = sizeof(peer);
  if (getsockopt(connection, SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0) return false;
  return peer.uid == geteuid() || peer.uid == 0;
}

class DescriptorMessage {
 public:
  bool Send(int connection, int descriptor) {
    kind_ = kListener;
    const cmsghdr header{CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS};
    std::memcpy(control_.data(), &header, sizeof(header));
    std::memcpy(control_.data() + CMSG_LEN(0), &descriptor, sizeof(int));
    return sendmsg(connection, &message_, MSG_NOSIGNAL) == 1;
  }

  // Returns its kind, or 0 on a failure.
  char Receive(int connection, std::vector<int>& descriptors) {
    if (recvmsg(connection, &message_, MSG_CMSG_CLOEXEC) != 1) return 0;
    if (const cmsghdr* header = CMSG_FIRSTHDR(&message_)) {
      std::memcpy(&descriptors.emplace_back(), CMSG_DATA(header), sizeof(int));
    }
    return kind_;
  }

 private:
  char kind_ = 0;
  iovec body_{&kind_, 1};
  alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(int))> control_{};
  msghdr message_{.msg_iov = &body_,
                  .msg_iovlen = 1,
                  .msg_control = control_.data(),
                  .msg_controllen = control_.size()};
};

}  // namespace

HandoverServer::HandoverServer(const Address& name, std::vector<int> listeners,
                               std::function<void()> on_taken)
    : listeners_(std::move(listeners)) {
  const Address place = MeetingPlace(name);
  const int acceptor = MakeMeetingSocket();
  if (acceptor < 0) return;
  if (bind(acceptor, place.get(), place.size()) != 0 || listen(acceptor, 1) != 0) {
    close(acceptor);
    return;
  }
  thread_ = std::thread([this, acceptor, on_taken = std::move(on_taken)] {
    int successor = -1;
    while (successor < 0 && AwaitInput(acceptor)) {
      successor = accept4(acceptor, nullptr, nullptr, SOCK_CLOEXEC);
      if (successor < 0) {
        std::this_thread::sleep_for(std::chrono::milliseconds(50));
      } else if (!IsTrusted(successor) || !Offer(successor)) {
        close(std::exchange(successor, -1));
      }
    }
    close(acceptor);
    if (successor < 0) return;
    on_taken();
    close(successor);
  });
}

HandoverServer::~HandoverServer() {
  stop_.Notify();
  if (thread_.joinable()) thread_.join();
}

bool HandoverServer::AwaitInput(int descriptor) const {
  std::array<pollfd, 2> watched{
      {{.fd = descriptor, .events = POLLIN}, {.fd = stop_.descriptor(), .events = POLLIN}}};
  while (poll(watched.data(), watched.size(), -1) <= 0) {
  }
  return watched[1].revents == 0;
}

bool HandoverServer::Offer(int successor) const {
  char answer = 0;
  return std::ranges::all_of(
             listeners_,
             [&](int listener) { return DescriptorMessage().Send(successor, listener); }) &&
         send(successor, &kNoMore, 1, MSG_NOSIGNAL) == 1 && AwaitInput(successor) &&
         recv(successor, &answer, 1, 0) == 1 && answer == kReady;
}

absl::StatusOr<std::unique_ptr<HandoverClient>> HandoverClient::Connect(const Address& name) {
  const Address place = MeetingPlace(name);
  std::unique_ptr<HandoverClient> successor(new HandoverClient(MakeMeetingSocket()));
  const timeval patience{.tv_sec = 10};
  for (const int option : {SO_RCVTIMEO, SO_SNDTIMEO})
    setsockopt(successor->connection_, SOL_SOCKET, option, &patience, sizeof(patience));
  if (connect(successor->connection_, place.get(), place.size()) != 0) return nullptr;
  // Root may replace anyone's process, but takes only sockets that are bound where it wants them.
  char kind = geteuid() == 0 || IsTrusted(successor->connection_) ? kListener : 0;
  while (kind == kListener)
    kind = DescriptorMessage().Receive(successor->connection_, successor->listeners_);
  if (kind == kNoMore) return successor;
  return absl::PermissionDeniedError("the process on " + name.ToString() +
                                     " does not hand over its sockets; is it another user's?");
}

HandoverClient::~HandoverClient() {
  for (const int listener : listeners_) close(listener);
  close(connection_);
}

int HandoverClient::Take(const Address& address) {
  const auto found = std::ranges::find(listeners_, address.ToString(), [](int listener) {
    return BoundAddress(listener).ToString();
  });
  if (found == listeners_.end()) return -1;
  const int listener = *found;
  listeners_.erase(found);
  return listener;
}

void HandoverClient::TakeOver() const {
  char end = 0;
  if (send(connection_, &kReady, 1, MSG_NOSIGNAL) == 1) recv(connection_, &end, 1, 0);
}

}  // namespace carpool
