#include "tests/routes/route_test.h"

namespace carpool {
namespace {

class SelectingRouteTest : public RouteTest {
 protected:
  // The child that is asked, or else the reply.
  std::string Taker(const Request& request) {
    Send(request);
    std::string takers;
    for (size_t i = 0; i < fakes_.size(); ++i) {
      if (fakes_[i].asked().empty()) continue;
      takers += static_cast<char>('a' + i);
      fakes_[i].Miss();
    }
    return takers.empty() ? reply() : takers;
  }
};

TEST_F(SelectingRouteTest, ByCommandKnowsMetaCommandsByTheirClassicNames) {
  BuildPool("{type: by_command, commands: {'get, touch': a, gets: b}, default: c}", 3);
  EXPECT_EQ(Taker(MetaRequest(Command::kMetaGet, "k", "v")), "a");
  EXPECT_EQ(Taker(MetaRequest(Command::kMetaGet, "k", "T")), "a");
  EXPECT_EQ(Taker(MetaRequest(Command::kMetaGet, "k", "vc")), "b");
  EXPECT_EQ(Taker({.command = Command::kGat}), "c");
}

TEST_F(SelectingRouteTest, ByPrefixTakesTheLongestOfTheRoutingKey) {
  BuildPool("{type: by_prefix, prefixes: {xy: a, x: b}}", 2);
  EXPECT_EQ(Taker({.key = "/r/c/xyz"}), "a");
  EXPECT_EQ(Taker({.key = "xz"}), "b");
  EXPECT_EQ(Taker({.key = "y"}), "SERVER_ERROR no route for key");
}

TEST_F(SelectingRouteTest, AHashNeverPicksAChildWithoutWeight) {
  BuildPool("{type: hash, children: [a, b], weights: [0, 1], salt: s}", 2);
  for (const char* key : {"1", "2", "3", "4", "5", "6"}) EXPECT_EQ(Taker({.key = key}), "b");
}

TEST_F(SelectingRouteTest, AStarInARoutingPrefixStandsForAnyPartOfAName) {
  BuildPool(
      "{type: routing_prefix, prefixes: {/east/one/: a, /east/two/: b, /west/one/: c}, "
      "default: /east/one/}",
      3);
  EXPECT_EQ(Taker({.key = "/two/slashes"}), "a");
  EXPECT_EQ(Taker({.key = "/*/one/k"}), "ac");
  EXPECT_EQ(Taker({.key = "/e*t/*o*/k"}), "ab");
  EXPECT_EQ(Taker({.key = "/*/tw*wo/k"}), "SERVER_ERROR no route for key");
}

}  // namespace
}  // namespace carpool
