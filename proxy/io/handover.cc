#include "proxy/io/handover.h"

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

#include "proxy/io/listener.h"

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

class Parcel {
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

Legacy::Legacy(const Address& name, std::vector<int> listeners, std::function<void()> on_taken)
    : listeners_(std::move(listeners)) {
  const Address place = MeetingPlace(name);
  const int door = MakeMeetingSocket();
  if (door < 0) return;
  if (bind(door, place.get(), place.size()) != 0 || listen(door, 1) != 0) {
    close(door);
    return;
  }
  thread_ = std::thread([this, door, on_taken = std::move(on_taken)] {
    int heir = -1;
    while (heir < 0 && AwaitInput(door)) {
      heir = accept4(door, nullptr, nullptr, SOCK_CLOEXEC);
      if (heir < 0) {
        std::this_thread::sleep_for(std::chrono::milliseconds(50));
      } else if (!IsTrusted(heir) || !Offer(heir)) {
        close(std::exchange(heir, -1));
      }
    }
    close(door);
    if (heir < 0) return;
    on_taken();
    close(heir);
  });
}

Legacy::~Legacy() {
  stop_.Ring();
  if (thread_.joinable()) thread_.join();
}

bool Legacy::AwaitInput(int descriptor) const {
  std::array<pollfd, 2> watched{
      {{.fd = descriptor, .events = POLLIN}, {.fd = stop_.descriptor(), .events = POLLIN}}};
  while (poll(watched.data(), watched.size(), -1) <= 0) {
  }
  return watched[1].revents == 0;
}

bool Legacy::Offer(int heir) const {
  char answer = 0;
  return std::ranges::all_of(listeners_,
                             [&](int listener) { return Parcel().Send(heir, listener); }) &&
         send(heir, &kNoMore, 1, MSG_NOSIGNAL) == 1 && AwaitInput(heir) &&
         recv(heir, &answer, 1, 0) == 1 && answer == kReady;
}

absl::StatusOr<std::unique_ptr<Heir>> Heir::Claim(const Address& name) {
  const Address place = MeetingPlace(name);
  std::unique_ptr<Heir> heir(new Heir(MakeMeetingSocket()));
  const timeval patience{.tv_sec = 10};
  for (const int option : {SO_RCVTIMEO, SO_SNDTIMEO})
    setsockopt(heir->connection_, SOL_SOCKET, option, &patience, sizeof(patience));
  if (connect(heir->connection_, place.get(), place.size()) != 0) return nullptr;
  // Root may replace anyone's process, but takes only sockets that are bound where it wants them.
  char kind = geteuid() == 0 || IsTrusted(heir->connection_) ? kListener : 0;
  while (kind == kListener) kind = Parcel().Receive(heir->connection_, heir->listeners_);
  if (kind == kNoMore) return heir;
  return absl::PermissionDeniedError("the process on " + name.ToString() +
                                     " does not hand over its sockets; is it another user's?");
}

Heir::~Heir() {
  for (const int listener : listeners_) close(listener);
  close(connection_);
}

int Heir::Take(const Address& address) {
  const auto found = std::ranges::find(listeners_, address.ToString(), [](int listener) {
    return BoundAddress(listener).ToString();
  });
  if (found == listeners_.end()) return -1;
  const int listener = *found;
  listeners_.erase(found);
  return listener;
}

void Heir::Succeed() const {
  char end = 0;
  if (send(connection_, &kReady, 1, MSG_NOSIGNAL) == 1) recv(connection_, &end, 1, 0);
}

}  // namespace carpool
