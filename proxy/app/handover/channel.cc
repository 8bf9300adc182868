#include "proxy/app/handover/channel.h"

#include <poll.h>
#include <sys/un.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstddef>
#include <cstring>

namespace carpool {
namespace {

// A packet is a letter and a piece of the body. All but a message's last have this letter.
constexpr char kMoreFollows = '+';
constexpr size_t kPieceBytes = size_t{32} << 10;

Address MeetingPlace(const std::string& name) {
  sockaddr_un place{.sun_family = AF_UNIX};
  // The end of a long path tells more than its start.
  const std::string text =
      "carpool:" + name.substr(name.size() - std::min<size_t>(name.size(), 96));
  text.copy(place.sun_path + 1, text.size());
  return {reinterpret_cast<sockaddr*>(&place),
          static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + 1 + text.size())};
}

std::unique_ptr<HandoverChannel> Unconnected() {
  return std::make_unique<HandoverChannel>(socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0));
}

struct Packet {
  Packet(const char* piece, size_t bytes)
      : parts{{{&letter, 1}, {const_cast<char*>(piece), bytes}}} {}

  char letter = 0;
  std::array<iovec, 2> parts;
  alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(int))> control{};
  msghdr header{.msg_iov = parts.data(),
                .msg_iovlen = parts.size(),
                .msg_control = control.data(),
                .msg_controllen = control.size()};
};

}  // namespace

std::unique_ptr<HandoverChannel> HandoverChannel::Listen(const std::string& name) {
  const Address place = MeetingPlace(name);
  std::unique_ptr<HandoverChannel> channel = Unconnected();
  if (bind(channel->descriptor_, place.get(), place.size()) != 0) return nullptr;
  return listen(channel->descriptor_, 1) == 0 ? std::move(channel) : nullptr;
}

std::unique_ptr<HandoverChannel> HandoverChannel::Connect(const std::string& name) {
  const Address place = MeetingPlace(name);
  std::unique_ptr<HandoverChannel> channel = Unconnected();
  channel->SetTimeout(std::chrono::seconds(10));
  if (connect(channel->descriptor_, place.get(), place.size()) != 0) return nullptr;
  return channel;
}

std::unique_ptr<HandoverChannel> HandoverChannel::Accept() const {
  const int accepted = accept4(descriptor_, nullptr, nullptr, SOCK_CLOEXEC);
  return accepted < 0 ? nullptr : std::make_unique<HandoverChannel>(accepted);
}

HandoverChannel::~HandoverChannel() { close(descriptor_); }

void HandoverChannel::SetTimeout(Duration timeout) const {
  const timeval patience{.tv_sec = timeout / std::chrono::seconds(1)};
  for (const int option : {SO_RCVTIMEO, SO_SNDTIMEO})
    setsockopt(descriptor_, SOL_SOCKET, option, &patience, sizeof(patience));
}

bool HandoverChannel::Send(Kind kind, std::string_view body, int descriptor) const {
  for (bool last = false; !last;) {
    const std::string_view piece = body.substr(0, kPieceBytes);
    body.remove_prefix(piece.size());
    last = body.empty();
    Packet packet(piece.data(), piece.size());
    packet.letter = last ? static_cast<char>(kind) : kMoreFollows;
    const cmsghdr rights{CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS};
    std::memcpy(packet.control.data(), &rights, sizeof(rights));
    std::memcpy(packet.control.data() + CMSG_LEN(0), &descriptor, sizeof(int));
    if (!last || descriptor < 0) packet.header.msg_controllen = 0;
    if (TEMP_FAILURE_RETRY(sendmsg(descriptor_, &packet.header, MSG_NOSIGNAL)) <= 0) return false;
  }
  return true;
}

HandoverChannel::Message HandoverChannel::Receive() const {
  Message message;
  std::array<char, kPieceBytes> piece;
  while (true) {
    Packet packet(piece.data(), piece.size());
    errno = 0;
    const ssize_t count =
        TEMP_FAILURE_RETRY(recvmsg(descriptor_, &packet.header, MSG_CMSG_CLOEXEC));
    if (count <= 0) return {};
    message.body.append(piece.data(), count - 1);
    if (packet.letter == kMoreFollows) continue;
    message.kind = static_cast<Kind>(packet.letter);
    if (const cmsghdr* rights = CMSG_FIRSTHDR(&packet.header))
      std::memcpy(&message.descriptor, CMSG_DATA(rights), sizeof(int));
    return message;
  }
}

bool HandoverChannel::AwaitInput(const EventFd& stop) const {
  std::array<pollfd, 2> watched{
      {{.fd = descriptor_, .events = POLLIN}, {.fd = stop.descriptor(), .events = POLLIN}}};
  while (poll(watched.data(), watched.size(), -1) <= 0) {
  }
  return watched[1].revents == 0;
}

ucred HandoverChannel::Peer() const {
  ucred peer{.uid = static_cast<uid_t>(-1)};
  socklen_t size = sizeof(peer);
  getsockopt(descriptor_, SOL_SOCKET, SO_PEERCRED, &peer, &size);
  return peer;
}

bool HandoverChannel::IsTrusted() const {
  const uid_t user = Peer().uid;
  return user == geteuid() || user == 0;
}

}  // namespace carpool
