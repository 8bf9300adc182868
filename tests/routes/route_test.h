// Builds one route over fake children, and plays its client.
#pragma once

#include <gtest/gtest.h>

#include <array>

#include "balancer/hash.h"
#include "proxy/control/topology.h"
#include "proxy/formats/native/config_file.h"
#include "proxy/routing/parent_route.h"
#include "tests/routes/fake_route.h"
#include "tests/simulation/thread.h"

namespace carpool {

class RouteTest : public testing::Test, Continuation {
 protected:
  // The route of `main` among these pools, to which a, b and c are added.
  void BuildPool(const std::string& main, size_t children) {
    Configure("main: " + main + ",", "{pool: main}");
    Build(*topology_->graph->pools.at("main"), children);
  }

  // The outermost route that the keys of this item of `routes` stand for.
  void BuildRoute(const std::string& item, size_t children) {
    Configure("", item);
    Build(*topology_->graph->roots[0]->children[0].route, children);
  }

  void Configure(const std::string& pools, const std::string& routes) {
    const absl::StatusOr<Config> config = ParseConfig(
        "{pools: {" + pools +
            " a: {servers: 10.0.0.1}, b: {servers: 10.0.0.2}, c: {servers: 10.0.0.3}}, routes: [" +
            routes + "]}",
        "/test.yaml");
    Check(config.ok());
    topology_ = BuildTopology(*config, DnsCache(resolver_), nullptr, 1);
    reactor_.config = &topology_->config;
    context_ = std::make_unique<RouteContext>(reactor_, state_, *topology_, routes_);
  }

  // The children rank as replicas of the key "k" in their order.
  void Build(const RouteSpec& spec, size_t children) {
    std::array<uint64_t, 3> names{1, 2, 3};
    std::ranges::sort(names, std::greater(),
                      [](uint64_t name) { return RendezvousScore(name, Hash("k")); });
    Routes routes;
    for (size_t i = 0; i < children; ++i) {
      routes.push_back(&fakes_[i]);
      routes.back()->name_hash = names[i];
    }
    route_ = spec.build(*context_, routes);
  }

  void Send(Request request, std::string_view value = {}, Purpose purpose = {}) {
    if (request.key.empty()) request.key = "k";
    request.value_bytes = value.size();
    operation_ = reactor_.operations.Make(request, Hash(request.key));
    operation_->data.Append(value);
    operation_->context.client = operation_->context.draw = 1;
    operation_->context.purpose = purpose;
    operation_->entry.routes = &routes_;
    done_ = false;
    operation_->Then(*this);
    route_->Send(*operation_);
  }
  void Get() { Send({}); }
  void Set(int32_t ttl = 0) { Send({.command = Command::kSet, .ttl = ttl}, "new"); }
  void Delete() { Send({.command = Command::kDelete}); }

  // What the client has heard: nothing yet, a value or an error line, or else the status.
  std::string reply() const {
    constexpr std::array kNames = {"ok", "miss", "not stored", "exists"};
    if (!done_) return "";
    return operation_->body.empty() ? kNames.at(static_cast<size_t>(operation_->outcome.status))
                                    : operation_->body.ToString();
  }

  // The first child that has a request to answer, or null.
  FakeRoute* FirstAsked() {
    auto* found =
        std::ranges::find_if(fakes_, [](const FakeRoute& it) { return !it.asked().empty(); });
    return found == fakes_.end() ? nullptr : found;
  }

  void Pass(Duration span) {
    world_.RunFor(span);
    reactor_.loop.Wait();
    reactor_.loop.Run();
  }

  void TearDown() override {
    for (const FakeRoute& fake : fakes_) EXPECT_EQ(fake.asked(), "");
    operation_.reset();
    EXPECT_EQ(reactor_.operations.in_use(), 0);
  }

  struct NoResolver final : Resolver {
    void Resolve(const std::string& /*host*/) override {}
  };
  struct NoRoutes final : RouteSet {
    RootRoute Root(size_t /*listener*/) override { return {}; }
  };

  static SharedState& WithOneReactor(SharedState& shared) {
    shared.reactors.emplace_back([] {});
    return shared;
  }

  simulation::World world_{1};
  simulation::Network network_{world_};
  simulation::Thread engine_{network_, 1, "reactor"};
  SharedState shared_{[] {}};
  ReactorContext reactor_{engine_, WithOneReactor(shared_), 0};
  RouteState state_{reactor_};
  NoResolver resolver_;
  NoRoutes routes_;
  std::shared_ptr<const Topology> topology_;
  std::unique_ptr<RouteContext> context_;
  std::array<FakeRoute, 3> fakes_;
  FakeRoute& first_ = fakes_[0];
  FakeRoute& second_ = fakes_[1];
  FakeRoute& third_ = fakes_[2];
  std::unique_ptr<Route> route_;
  OperationPtr operation_;

 private:
  void OnDone(Operation& /*operation*/, uint32_t /*note*/) override { done_ = true; }

  bool done_ = false;
};

}  // namespace carpool
