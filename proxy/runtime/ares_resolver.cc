#include "proxy/runtime/ares_resolver.h"

#include <ares.h>
#include <netdb.h>
#include <poll.h>

#include <algorithm>
#include <array>
#include <map>
#include <optional>
#include <thread>
#include <utility>
#include <vector>

#include "proxy/runtime/address.h"
#include "proxy/runtime/event_fd.h"
#include "proxy/runtime/mailbox.h"
#include "proxy/runtime/values.h"

namespace carpool {
namespace {

class AresResolver final : public Resolver {
 public:
  explicit AresResolver(std::function<void(Resolved)> deliver) : deliver_(std::move(deliver)) {}
  AresResolver(const AresResolver&) = delete;
  AresResolver& operator=(const AresResolver&) = delete;

  ~AresResolver() override {
    hosts_.Post(std::nullopt);
    if (thread_.joinable()) thread_.join();
    if (channel_ != nullptr) ares_destroy(channel_);
  }

  int Start(const std::string& dns_server) {
    dns_server_ = dns_server;
    const int status = OpenChannel();
    if (status == ARES_SUCCESS) thread_ = std::thread([this] { Run(); });
    return status;
  }

  void Resolve(const std::string& host) override { hosts_.Post(host); }

 private:
  struct Query {
    AresResolver* resolver;
    Resolved resolved;
    bool confirming = false;  // that a name with only IPv6 addresses has no others
  };

  // A channel reads /etc/resolv.conf only as it is made. On an error, the last one stays.
  int OpenChannel() {
    ares_options options{
        .timeout = 1000, .tries = 2, .sock_state_cb = OnSocketState, .sock_state_cb_data = this};
    ares_channel channel = nullptr;
    int status = ares_init_options(&channel, &options,
                                   ARES_OPT_TIMEOUTMS | ARES_OPT_TRIES | ARES_OPT_SOCK_STATE_CB);
    if (status == ARES_SUCCESS && !dns_server_.empty()) {
      status = ares_set_servers_ports_csv(channel, dns_server_.c_str());
    }
    if (status == ARES_SUCCESS) std::swap(channel, channel_);
    if (channel != nullptr) ares_destroy(channel);
    return status;
  }

  // The queries that a change cuts short fail, and are made again at the next refresh.
  void FollowResolvConf() {
    const std::string text = ReadSmallFile("/etc/resolv.conf").value_or("");
    if (std::exchange(resolv_conf_, text) != text) OpenChannel();
  }

  void Ask(std::unique_ptr<Query> query) {
    const ares_addrinfo_hints hints{.ai_flags = ARES_AI_NOSORT,
                                    .ai_family = query->confirming ? AF_INET : AF_UNSPEC};
    const std::string host = query->resolved.host;
    ares_getaddrinfo(channel_, host.c_str(), nullptr, &hints, OnAnswer, query.release());
  }

  static void OnSocketState(void* self, ares_socket_t socket, int readable, int writable) {
    auto& sockets = static_cast<AresResolver*>(self)->sockets_;
    sockets[socket] =
        static_cast<int16_t>((readable != 0 ? POLLIN : 0) | (writable != 0 ? POLLOUT : 0));
    if (sockets[socket] == 0) sockets.erase(socket);
  }

  static void OnAnswer(void* context, int status, int /*timeouts*/, ares_addrinfo* answer) {
    std::unique_ptr<Query> query(static_cast<Query*>(context));
    AresResolver& self = *query->resolver;
    Resolved& resolved = query->resolved;
    for (auto* node = answer == nullptr ? nullptr : answer->nodes; node != nullptr;
         node = node->ai_next) {
      std::array<char, NI_MAXHOST> ip{};
      if (getnameinfo(node->ai_addr, node->ai_addrlen, ip.data(), ip.size(), nullptr, 0,
                      NI_NUMERICHOST) == 0) {
        resolved.ips.emplace_back(ip.data());
      }
    }
    if (answer != nullptr) ares_freeaddrinfo(answer);
    if (resolved.ips.empty()) {
      resolved.error = status == ARES_SUCCESS ? "no address" : ares_strerror(status);
    } else if (query->confirming) {
      const bool answered =
          status == ARES_SUCCESS || status == ARES_ENODATA || status == ARES_ENOTFOUND;
      if (!answered) resolved.error = ares_strerror(status);
    } else if (status == ARES_SUCCESS && std::ranges::all_of(resolved.ips, IsIpv6)) {
      // c-ares reports success if either of its two queries has it.
      query->confirming = true;
      return self.Ask(std::move(query));
    }
    self.deliver_(std::move(resolved));
  }

  void Run() {
    while (true) {
      const std::vector<std::optional<std::string>> hosts = hosts_.TakeAll();
      if (!hosts.empty()) FollowResolvConf();
      for (const std::optional<std::string>& host : hosts) {
        if (!host) return;
        Ask(std::make_unique<Query>(Query{this, {.host = *host}}));
      }
      Poll();
    }
  }

  void Poll() {
    std::vector<pollfd> watched = {{wakeup_.descriptor(), POLLIN}};
    for (const auto& [socket, events] : sockets_) watched.push_back({socket, events});
    timeval space{};
    const timeval* limit = ares_timeout(channel_, nullptr, &space);
    poll(
        watched.data(), watched.size(),
        limit == nullptr ? -1 : static_cast<int>(limit->tv_sec * 1000 + limit->tv_usec / 1000 + 1));

    eventfd_t rings = 0;
    if (watched[0].revents != 0) eventfd_read(wakeup_.descriptor(), &rings);
    for (const pollfd& entry : std::span(watched).subspan(1)) {
      ares_process_fd(channel_, (entry.revents & ~POLLOUT) != 0 ? entry.fd : ARES_SOCKET_BAD,
                      (entry.revents & POLLOUT) != 0 ? entry.fd : ARES_SOCKET_BAD);
    }
  }

  std::function<void(Resolved)> deliver_;
  EventFd wakeup_;
  Mailbox<std::optional<std::string>> hosts_{[this] { wakeup_.Notify(); }};  // null ends the thread
  std::string dns_server_;
  std::string resolv_conf_;
  ares_channel channel_ = nullptr;
  std::map<ares_socket_t, int16_t> sockets_;
  std::thread thread_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Resolver>> MakeAresResolver(const std::string& dns_server,
                                                           std::function<void(Resolved)> deliver) {
  auto resolver = std::make_unique<AresResolver>(std::move(deliver));
  if (const int status = resolver->Start(dns_server); status != ARES_SUCCESS) {
    return absl::InternalError(std::string("cannot start the resolver: ") + ares_strerror(status));
  }
  return resolver;
}

}  // namespace carpool
