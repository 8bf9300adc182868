#include <gtest/gtest.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>

#include "proxy/admin/twemproxy_port.h"

namespace carpool {
namespace {

std::string ReadAll(const Address& address) {
  const int connection = socket(address.family(), SOCK_STREAM, 0);
  if (connection < 0) return "";
  EXPECT_EQ(connect(connection, address.get(), address.size()), 0);
  std::string text;
  std::array<char, 4096> piece{};
  for (ssize_t size = 0; (size = read(connection, piece.data(), piece.size())) > 0;) {
    text.append(piece.data(), size);
  }
  close(connection);
  return text;
}

TEST(StatsPort, SumsTheCountersOfAllReactorsForEachConnection) {
  const auto servers = std::make_shared<std::vector<ServerCounters>>(2);
  const auto pools = std::make_shared<std::vector<PoolCounters>>(2);
  SharedState shared([] {});
  for (size_t i = 0; i < 2; ++i) {
    shared.reactors.emplace_back([] {}).counters.Set(Counter::kCurrConnections, 3);
    (*pools)[i].Set(Nth(PoolCounter::kErrors, i == 0 ? Command::kGet : Command::kQuit), 4);
    (*servers)[i].Set(Nth(ServerCounter::kLatencies, i * (kLatencyBuckets - 1)), 50);
    (*servers)[i].Set(ServerCounter::kOpenRequests, 7);
    (*servers)[i].Set(ServerCounter::kKeysInFlight, 2);
  }
  auto topology = std::make_shared<Topology>();
  topology->config.pools.push_back({.name = "web"});
  topology->servers.push_back({.counters = servers});
  topology->pools.push_back({.servers = {0}, .members = {{"a\"\xff"}}, .counters = pools});
  shared.table.Publish(
      std::make_shared<RoutingTable>(RoutingTable{topology, {{.up = true, .outages = 9}}}));

  const StatsPort port(shared,
                       Listener::Open(Address::FromIp("127.0.0.1", 0).value_or(Address())).value());
  const std::string json = ReadAll(port.address());
  for (const char* part :
       {R"("curr_connections":6,"web":{)", R"("forward_error":8,)", "\"a\\\"\xef\xbf\xbd\":{",
        R"("server_err":9,)", R"("responses":100,)", R"("in_queue":10,)", R"("out_queue":4,)"}) {
    EXPECT_NE(json.find(part), std::string::npos) << part << " is not in " << json;
  }
  (*pools)[0].Add(PoolCounter::kErrors);
  EXPECT_NE(ReadAll(port.address()).find(R"("forward_error":9,)"), std::string::npos);
}

}  // namespace
}  // namespace carpool
