#include "batching/fetch_plan.h"

#include <gtest/gtest.h>

#include <algorithm>

namespace carpool {
namespace {

using Rounds = std::vector<std::string>;

// Keys are letters, and a value lists the keys that it leads to.
struct Graph {
  void Follow(char key) {
    plan.Fetch({key}, [this](FetchPlan::Value value) {
      for (const char next : value.value_or("")) Follow(next);
    });
  }

  Rounds Run() {
    Rounds rounds;
    const int count = plan.Run([&](std::span<const std::string> keys) {
      rounds.emplace_back();
      for (const std::string& key : keys) rounds.back() += key;
      std::ranges::sort(rounds.back());
      return store;
    });
    EXPECT_EQ(count, std::ssize(rounds));
    return rounds;
  }

  FetchPlan::Found store;
  FetchPlan plan;
};

TEST(FetchPlan, MakesOneBatchOfEachLevelAndAsksForNoKeyTwice) {
  Graph graph{{{"a", "bcb"}, {"b", "de"}, {"c", "ef"}, {"x", "y"}}};
  graph.Follow('a');
  graph.Follow('x');
  EXPECT_EQ(graph.Run(), (Rounds{"ax", "bcy", "def"}));
}

TEST(FetchPlan, SpendsNoRoundOnAKeyThatIsKnown) {
  Graph graph{{{"a", "b"}, {"b", "x"}, {"x", "z"}}};
  graph.plan.Fetch("x", [](FetchPlan::Value /*unused*/) {});
  graph.Follow('a');
  EXPECT_EQ(graph.Run(), (Rounds{"ax", "b", "z"}));
}

TEST(FetchPlan, JoinsKeysOfDifferentRoundsInTheOrderAsked) {
  Graph graph{{{"a", "1"}, {"b", ""}}};
  std::vector<FetchPlan::Value> seen;
  graph.plan.Fetch("a", [&](FetchPlan::Value /*unused*/) {
    graph.plan.FetchAll({"b", "missing", "a"},
                        [&](auto values) { seen.assign(values.begin(), values.end()); });
  });
  EXPECT_EQ(graph.Run().size(), 2U);
  EXPECT_EQ(seen, (std::vector<FetchPlan::Value>{"", std::nullopt, "1"}));
}

TEST(FetchPlan, NeedsNoRoundForNoKeys) {
  Graph graph;
  bool called = false;
  graph.plan.FetchAll({}, [&](auto values) { called = values.empty(); });
  EXPECT_EQ(graph.Run(), Rounds());
  EXPECT_TRUE(called);
}

}  // namespace
}  // namespace carpool
