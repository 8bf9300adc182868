#include "proxy/admin/twemproxy_port.h"

#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <climits>
#include <utility>

#include "proxy/admin/twemproxy_stats.h"

namespace carpool {
namespace {

// How long a monitor that does not read can hold up the next one.
constexpr timeval kSendPatience = {.tv_sec = 1};
constexpr int kAcceptPauseMillis = 100;

std::string HostName() {
  std::array<char, HOST_NAME_MAX + 1> name{};
  gethostname(name.data(), name.size() - 1);
  return name.data();
}

}  // namespace

StatsPort::StatsPort(const SharedState& shared, std::unique_ptr<Listener> listener)
    : shared_(shared), listener_(std::move(listener)), thread_([this] { Serve(); }) {}

StatsPort::~StatsPort() {
  stop_.Notify();
  thread_.join();
}

void StatsPort::Serve() const {
  pthread_setname_np(pthread_self(), "stats");
  // A connection can be gone between poll() and accept().
  fcntl(listener_->descriptor(), F_SETFL, O_NONBLOCK);
  std::array<pollfd, 2> watched = {{{.fd = stop_.descriptor(), .events = POLLIN},
                                    {.fd = listener_->descriptor(), .events = POLLIN}}};
  while (true) {
    poll(watched.data(), watched.size(), -1);
    if (watched[0].revents != 0) return;
    const int connection = accept4(listener_->descriptor(), nullptr, nullptr, SOCK_CLOEXEC);
    if (connection >= 0) {
      Answer(connection);
      close(connection);
    } else if (errno != EAGAIN) {
      // Out of descriptors, most likely, and the listener stays readable.
      poll(watched.data(), 1, kAcceptPauseMillis);
    }
  }
}

void StatsPort::Answer(int connection) const {
  uint64_t version = 0;
  const std::string json = TwemproxyStats(
      shared_, *shared_.table.Poll(version),
      {HostName(), started_, std::chrono::steady_clock::now(), std::chrono::system_clock::now()});
  setsockopt(connection, SOL_SOCKET, SO_SNDTIMEO, &kSendPatience, sizeof(kSendPatience));
  send(connection, json.data(), json.size(), MSG_NOSIGNAL);
  // Closing on unread input, such as curl's request, would reset the connection.
  shutdown(connection, SHUT_WR);
  std::array<char, 4096> ignored{};
  recv(connection, ignored.data(), ignored.size(), MSG_DONTWAIT);
}

}  // namespace carpool
