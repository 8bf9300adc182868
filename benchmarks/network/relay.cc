// Stands in for distance: holds whatever is sent to a server for a fixed time, and passes its
// replies back at once. It buffers without bound, so it suits closed-loop loads only.
//
//   relay MICROSECONDS LISTEN_PORT SERVER_PORT [LISTEN_PORT SERVER_PORT ...]
#include <fmt/format.h>
#include <sys/prctl.h>

#include <deque>
#include <list>
#include <span>

#include "protocol/tokens.h"
#include "proxy/runtime/any_engine.h"
#include "proxy/runtime/listener.h"
#include "proxy/runtime/loop.h"
#include "proxy/runtime/machine.h"

namespace carpool {
namespace {

// One caller's connection, and the one to its server. They end together.
class Tunnel {
 public:
  Tunnel(Loop& loop, Duration delay, int caller, const Address& server)
      : loop_(loop),
        delay_(delay),
        caller_(loop.engine().Adopt(caller, requests_)),
        server_(loop.engine().Connect(server, replies_)) {}

  bool ended() const { return caller_ == nullptr; }

 private:
  struct Direction final : Stream::Handler {
    Direction(Tunnel& owner, void (Tunnel::*on_receive)(const Slice&))
        : tunnel(owner), pass(on_receive) {}
    void OnReceive(const Slice& slice) override { (tunnel.*pass)(slice); }
    void OnEnd(int /*error*/) override { tunnel.End(); }

    Tunnel& tunnel;
    void (Tunnel::*pass)(const Slice&);
  };

  void Hold(const Slice& slice) {
    held_.emplace_back(loop_.now() + delay_, slice.bytes);
    if (!timer_.armed()) timer_.ArmAt(held_.front().first);
  }

  void Release() {
    for (; !held_.empty() && held_.front().first <= loop_.now(); held_.pop_front()) {
      server_->output().Append(held_.front().second);
    }
    server_->Flush(Stream::Notice::kWhenConvenient);
    if (!held_.empty()) timer_.ArmAt(held_.front().first);
  }

  void PassBack(const Slice& slice) {
    caller_->output().Append(slice);
    caller_->Flush(Stream::Notice::kWhenConvenient);
  }

  void End() {
    timer_.Cancel();
    caller_.reset();
    server_.reset();
  }

  Loop& loop_;
  Duration delay_;
  Direction requests_{*this, &Tunnel::Hold};
  Direction replies_{*this, &Tunnel::PassBack};
  StreamPtr caller_;
  StreamPtr server_;
  std::deque<std::pair<Instant, std::string>> held_;
  Timer timer_{loop_, [this] { Release(); }};
};

Address Loopback(uint32_t port) { return Address::FromIp("127.0.0.1", port).value_or(Address()); }

std::string RunRelay(std::span<char*> arguments) {
  std::vector<uint32_t> numbers;
  for (const char* argument : arguments) {
    if (!ParseExact(argument, numbers.emplace_back())) return "every argument is a number";
  }
  if (numbers.size() < 3 || numbers.size() % 2 == 0) return "give MICROSECONDS and pairs of ports";
  RaiseDescriptorLimit();
  prctl(PR_SET_TIMERSLACK, 1);
  const EventFd wakeup;
  const auto engine = MakeAnyEngine(wakeup);
  if (!engine.ok()) return engine.status().ToString();

  Loop loop(**engine);
  std::vector<std::unique_ptr<Listener>> listeners;
  std::list<Tunnel> tunnels;
  for (size_t i = 1; i < numbers.size(); i += 2) {
    auto listener = Listener::Open(Loopback(numbers[i]));
    if (!listener.ok()) return listener.status().ToString();
    loop.engine().Listen((*listener)->descriptor(), [&, i](int caller) {
      tunnels.remove_if([](const Tunnel& tunnel) { return tunnel.ended(); });
      tunnels.emplace_back(loop, std::chrono::microseconds(numbers[0]), caller,
                           Loopback(numbers[i + 1]));
    });
    listeners.push_back(*std::move(listener));
  }
  while (true) {
    loop.Wait();
    loop.Run();
  }
}

}  // namespace
}  // namespace carpool

int main(int argc, char** argv) {
  fmt::print(stderr, "relay: {}\n", carpool::RunRelay({argv + 1, argv + argc}));
  return 1;
}
