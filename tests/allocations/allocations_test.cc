// A real reactor on real sockets, stepped in turn with its clients and servers, so that every
// allocation of its own can be counted.
#include <fmt/format.h>
#include <gtest/gtest.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cstdlib>
#include <deque>

#include "proxy/control/topology.h"
#include "proxy/formats/native/config_file.h"
#include "proxy/reactor/reactor.h"
#include "proxy/runtime/epoll_engine.h"
#include "proxy/runtime/listener.h"
#include "proxy/runtime/uring_engine.h"
#include "tests/simulation/model/model.h"

namespace {
thread_local size_t allocations = 0;
}  // namespace

[[gnu::noinline]] void* operator new(size_t bytes) {
  ++allocations;
  void* memory = std::malloc(bytes);
  if (memory == nullptr) std::abort();
  return memory;
}
[[gnu::noinline]] void operator delete(void* memory) noexcept { std::free(memory); }
[[gnu::noinline]] void operator delete(void* memory, size_t /*bytes*/) noexcept {
  std::free(memory);
}

namespace carpool {
namespace {

constexpr int kKeys = 50;
constexpr int kClients = 12;

std::unique_ptr<Listener> ListenOnLoopback() {
  return Listener::Open(Address::FromIp("127.0.0.1", 0).value_or(Address())).value();
}

// One end of a connection, which never blocks.
class End {
 public:
  explicit End(int descriptor) : descriptor_(descriptor) {
    const int on = 1;
    setsockopt(descriptor_, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on));
  }
  End(const End&) = delete;
  End& operator=(const End&) = delete;
  ~End() { close(descriptor_); }

  // Sends what it can of `more` and of what is left from before, and returns what has arrived.
  std::string Trade(std::string_view more = {}) {
    unsent_ += more;
    const ssize_t sent = send(descriptor_, unsent_.data(), unsent_.size(), MSG_DONTWAIT);
    unsent_.erase(0, std::max<ssize_t>(sent, 0));
    const ssize_t received = recv(descriptor_, inbox_.data(), inbox_.size(), MSG_DONTWAIT);
    return inbox_.substr(0, std::max<ssize_t>(received, 0));
  }

 private:
  int descriptor_;
  std::string unsent_;
  std::string inbox_ = std::string(size_t{1} << 18, '\0');
};

struct ModelServer {
  struct Connection {
    explicit Connection(int descriptor) : end(descriptor) {}

    End end;
    simulation::Model::Session session;
    std::string input;
  };

  void Step() {
    pollfd caller{.fd = listener->descriptor(), .events = POLLIN};
    if (poll(&caller, 1, 0) > 0) connections.emplace_back(accept(caller.fd, nullptr, nullptr));
    for (auto& [end, session, input] : connections)
      input = end.Trade(model.Feed(session, input, 0));
  }

  std::unique_ptr<Listener> listener = ListenOnLoopback();
  simulation::Model model;
  std::deque<Connection> connections;
};

class Bench {
 public:
  Bench(Engine& engine, const EventFd& wakeup, std::string_view pool, std::string_view route)
      : wakeup_(wakeup) {
    const Config config =
        ParseConfig(fmt::format("{{pools: {{main: {{{}: ['{}', '{}'], timeout: 20s}}}},"
                                " routes: [{{pool: main, {}}}]}}",
                                pool, servers_[0].listener->address().ToString(),
                                servers_[1].listener->address().ToString(), route),
                    "/carpool.yaml")
            .value();
    shared_.reactors.emplace_back([] {});
    shared_.table.Publish(std::make_shared<RoutingTable>(
        RoutingTable{.topology = BuildTopology(config, DnsCache(resolver_), nullptr, 1),
                     .servers = {{.up = true}, {.up = true}},
                     .shares = {{0.5, 0.5}}}));
    reactor_ = std::make_unique<Reactor>(
        engine, shared_,
        Reactor::Options{.listeners = {listener_->descriptor()}, .max_clients = kClients});
    for (int i = 0; i < kClients; ++i) {
      const int descriptor = socket(AF_INET, SOCK_STREAM, 0);
      Check(descriptor >= 0 &&
            connect(descriptor, listener_->address().get(), listener_->address().size()) == 0);
      clients_.emplace_back(descriptor);
    }
  }

  void Store(std::string_view line) {
    for (ModelServer& server : servers_) server.model.Feed(twin_session_, line, 0);
    twin_.Feed(twin_session_, line, 0);
  }

  // Every client sends `requests` and checks the replies. Returns the reactor's allocations.
  size_t Round(const std::string& requests) {
    const std::string expected = twin_.Feed(twin_session_, requests, 0);
    std::vector<std::string> replies;
    replies.reserve(kClients);
    for (End& client : clients_) replies.push_back(client.Trade(requests));
    size_t count = 0;
    const auto is_short = [&](const std::string& reply) { return reply.size() < expected.size(); };
    while (std::ranges::any_of(replies, is_short)) {
      wakeup_.Notify();
      const size_t before = allocations;
      reactor_->Step();
      count += allocations - before;
      servers_[++turns_ % 2].Step();
      for (int i = 0; i < kClients; ++i) replies[i] += clients_[i].Trade();
    }
    EXPECT_EQ(std::ranges::count(replies, expected), kClients);
    return count;
  }

 private:
  struct NoResolver final : Resolver {
    void Resolve(const std::string& /*host*/) override {}
  };

  const EventFd& wakeup_;
  NoResolver resolver_;
  std::array<ModelServer, 2> servers_;
  simulation::Model twin_;
  simulation::Model::Session twin_session_;
  std::unique_ptr<Listener> listener_ = ListenOnLoopback();
  SharedState shared_{[] {}};
  std::unique_ptr<Reactor> reactor_;
  std::deque<End> clients_;
  size_t turns_ = 0;
};

// A pipeline of single gets, meta gets, a wide get, a miss if `misses`, and a large value.
std::string Requests(int round, bool misses) {
  std::string text = "get";
  for (int i = 0; i < (round % 10 == 0 ? 70 : 24); ++i)
    text += fmt::format(" key{}", (round + 3 * i) % kKeys);
  text += misses ? " absent\r\n" : "\r\n";
  for (int i = 0; i < 8; ++i) text += fmt::format("get key{}\r\n", (round * 7 + i) % kKeys);
  return text + fmt::format("mg key{} v f\r\nget large\r\n", round % kKeys);
}

void ExpectSteadyState(decltype(MakeUringEngine) make_engine, std::string_view pool,
                       std::string_view route) {
  const EventFd wakeup;
  const auto engine = make_engine(wakeup);
  if (!engine.ok()) GTEST_SKIP() << engine.status();
  Bench bench(**engine, wakeup, pool, route);
  for (int i = 0; i < kKeys; ++i) {
    bench.Store(fmt::format("set key{} 0 0 {}\r\n{}\r\n", i, 10 * i, std::string(10UL * i, 'v')));
  }
  bench.Store(fmt::format("set large 0 0 50000\r\n{}\r\n", std::string(50'000, 'v')));

  // Pools and queues grow until they have met their peak, and when that is depends on timing.
  std::vector<size_t> counts;
  while (counts.size() < 20 && (counts.empty() || counts.back() > 0)) {
    size_t& count = counts.emplace_back();
    for (int round = 0; round < 200; ++round) count += bench.Round(Requests(round, route.empty()));
  }
  EXPECT_GT(counts.front(), 0) << "nothing is being counted";
  EXPECT_EQ(counts.back(), 0) << testing::PrintToString(counts);
}

TEST(GetsAllocateNothing, OnShards) { ExpectSteadyState(MakeUringEngine, "servers", ""); }
TEST(GetsAllocateNothing, OnReplicas) { ExpectSteadyState(MakeUringEngine, "replicas", ""); }
TEST(GetsAllocateNothing, WhenTheyHitOnARouteWithLeases) {
  ExpectSteadyState(MakeUringEngine, "servers", "leases: true");
}
TEST(GetsAllocateNothing, OnEpoll) { ExpectSteadyState(MakeEpollEngine, "servers", ""); }

}  // namespace
}  // namespace carpool
