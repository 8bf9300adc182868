// The least that a proxy built on carpool's reactor could cost: its engine and its clients, with a
// route that answers a workload's keys at once.
//
//   floor PORT WORKLOAD
#include <fmt/format.h>

#include <algorithm>
#include <unordered_map>

#include "batching/linger.h"
#include "protocol/tokens.h"
#include "proxy/client/client.h"
#include "proxy/runtime/any_engine.h"
#include "proxy/runtime/listener.h"
#include "tools/load/workload.h"

namespace carpool {
namespace {

class InstantHits final : public RouteSet, Route {
 public:
  explicit InstantHits(const Workload& workload)
      : data_(workload, /*seed=*/1), keys_(workload.keys) {}

  RootRoute Root(size_t /*listener*/) override { return {this, this, &counters_}; }

 private:
  void Send(Operation& operation) override {
    const std::string_view key = operation.request.key;
    uint32_t index = 0;
    if (!ParseExact(key.substr(key.rfind(':') + 1), index) || index >= keys_) {
      operation.outcome = {.status = Status::kMiss};
    } else if (IsRead(operation.request)) {
      operation.outcome = {.has_body = true, .meta = operation.request.meta};
      operation.body.Append(data_.Value(index));
    }
    operation.Finish();
  }
  Availability AvailabilityOf(const Operation& /*operation*/) const override { return {}; }

  Dataset data_;
  uint32_t keys_;
  PoolCounters counters_;
};

[[noreturn]] void Serve(Engine& engine, const Listener& listener, const Workload& workload) {
  const Config config;
  SharedState shared([] {});
  shared.reactors.emplace_back([] {});
  ReactorContext reactor(engine, shared, 0);
  reactor.config = &config;
  InstantHits oracle(workload);
  std::unordered_map<uint64_t, Client> clients;
  ClientContext client_context{.reactor = reactor,
                               .routes = &oracle,
                               .report = [](std::string_view) { return std::nullopt; },
                               .leave = [](uint64_t) { return std::vector<OperationPtr>(); },
                               .dismiss = [&](uint64_t id) { clients.erase(id); }};
  engine.Listen(listener.descriptor(), [&](int descriptor) {
    const uint64_t id = reactor.NewId();
    clients.try_emplace(id, client_context, id, Accepted{descriptor, 0});
  });
  Linger linger(config.linger);
  for (Linger::Plan plan;;) {
    reactor.loop.Wait(plan.completions, plan.completions > 1 ? plan.limit : Duration::max());
    // No client ever waits here, so all count as busy, or it would never linger and cost more.
    const int completions = reactor.loop.Run();
    plan = linger.Next(completions, static_cast<int>(clients.size()));
  }
}

std::string Main(std::string_view port_text, std::string_view name) {
  uint16_t port = 0;
  const auto* workload = std::ranges::find(kWorkloads, name, &Workload::name);
  if (!ParseExact(port_text, port) || workload == kWorkloads.end())
    return "no such port or workload";
  const auto listener = Listener::Open(Address::FromIp("127.0.0.1", port).value_or(Address()));
  if (!listener.ok()) return listener.status().ToString();
  const EventFd wakeup;
  const auto engine = MakeAnyEngine(wakeup);
  if (!engine.ok()) return engine.status().ToString();
  Serve(**engine, **listener, *workload);
}

}  // namespace
}  // namespace carpool

int main(int argc, char** argv) {
  fmt::print(stderr, "floor: {}\n",
             argc == 3 ? carpool::Main(argv[1], argv[2]) : "give PORT WORKLOAD");
  return 1;
}
