#include "proxy/admin/twemproxy_port.h"

#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <chrono>
#include <utility>

#include "proxy/admin/json.h"
#include "proxy/runtime/machine.h"
#include "proxy/runtime/version.h"

namespace carpool {
namespace {

// How long a monitor that does not read can hold up the next one.
constexpr timeval kSendPatience = {.tv_sec = 1};
constexpr int kAcceptPauseMillis = 100;

int64_t UnixMicros(const std::optional<Instant>& instant) {
  if (!instant) return 0;
  const Duration age = Instant::clock::now() - *instant;
  return (std::chrono::system_clock::now() - age).time_since_epoch() / std::chrono::microseconds(1);
}

AdminJson ServerStats(const Topology::Server& server, const ServerStatus& status,
                      int64_t ejected_at) {
  const uint64_t responses = Sum(*server.counters, ServerCounter::kLatencies, kLatencyBuckets);
  const uint64_t open = Sum(*server.counters, ServerCounter::kOpenRequests);
  const uint64_t in_flight = std::min(open, Sum(*server.counters, ServerCounter::kKeysInFlight));
  return {{"server_eof", 0},
          {"server_err", status.outages},
          {"server_timedout", 0},
          // Monitors take a server without connections to be dead.
          {"server_connections", status.up ? 1 : 0},
          {"server_ejected_at", ejected_at},
          // Without the open ones, which may fail: a counter must never fall.
          {"requests", responses},
          {"request_bytes", 0},
          {"responses", responses},
          {"response_bytes", 0},
          {"in_queue", open - in_flight},
          {"in_queue_bytes", 0},
          {"out_queue", in_flight},
          {"out_queue_bytes", 0}};
}

AdminJson PoolStats(const RoutingTable& table, const Topology::Pool& pool, uint64_t clients) {
  uint64_t version = 0;
  const auto view = pool.ejections == nullptr ? nullptr : pool.ejections->Poll(version);
  AdminJson stats = {
      {"client_eof", 0},
      {"client_err", 0},
      {"client_connections", clients},
      {"server_ejects", view == nullptr ? 0 : view->ejections},
      {"forward_error", Sum(*pool.counters, PoolCounter::kErrors, kCommandNames.size())},
      {"fragments", 0}};
  for (size_t i = 0; i < pool.servers.size(); ++i) {
    const size_t server = pool.servers[i];
    stats[pool.members[i].name] =
        ServerStats(table.topology->servers[server], table.servers[server],
                    view == nullptr ? 0 : UnixMicros(view->last_ejected[i]));
  }
  return stats;
}

// One line of JSON.
std::string TwemproxyStats(const SharedState& shared, const RoutingTable& table, Instant started) {
  constexpr std::chrono::seconds kSecond(1);
  const uint64_t clients = shared.Total(Counter::kCurrConnections);
  AdminJson stats = {{"service", "nutcracker"},
                     {"source", HostName()},
                     {"version", "0.5.0-carpool-" + std::string(kRelease)},
                     {"uptime", (Instant::clock::now() - started) / kSecond},
                     {"timestamp", std::chrono::system_clock::now().time_since_epoch() / kSecond},
                     {"total_connections", shared.Total(Counter::kTotalConnections)},
                     {"curr_connections", clients}};
  const Topology& topology = *table.topology;
  for (size_t i = 0; i < topology.pools.size(); ++i) {
    // Clients are not counted by listener.
    stats[topology.config.pools[i].name] =
        PoolStats(table, topology.pools[i], topology.pools.size() == 1 ? clients : 0);
  }
  return Dump(stats) + "\n";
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
  const std::string json = TwemproxyStats(shared_, *shared_.table.Poll(version), started_);
  setsockopt(connection, SOL_SOCKET, SO_SNDTIMEO, &kSendPatience, sizeof(kSendPatience));
  send(connection, json.data(), json.size(), MSG_NOSIGNAL);
  // Closing on unread input, such as curl's request, would reset the connection.
  shutdown(connection, SHUT_WR);
  std::array<char, 4096> ignored{};
  recv(connection, ignored.data(), ignored.size(), MSG_DONTWAIT);
}

}  // namespace carpool
