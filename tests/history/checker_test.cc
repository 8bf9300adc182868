#include "tests/history/checker.h"

#include <gtest/gtest.h>

namespace carpool::history {
namespace {

const Terms kStorm{.storm_begins = 0};
const Terms kReplicas{.several_homes = true, .storm_begins = 0};

// Each line is "VERB RESULT SENT DONE MISSED VALUE...", on a connection of its own.
// With several proxies, the lines take turns on two.
std::string Verdict(const std::vector<std::string>& lines, const Terms& terms) {
  std::vector<Event> events;
  for (const std::string& line : lines) {
    const auto number = static_cast<uint32_t>(events.size() + 1);
    events.push_back(ReadEvent("0 0 0 0 " + line).value_or(Event()));
    events.back().number = events.back().connection = number;
    if (terms.several_proxies) events.back().proxy = number % 2;
  }
  const std::string breach = Check(events, terms).value_or("fine");
  return breach.substr(0, breach.find(':'));
}

TEST(Checker, AllowsEitherValueDuringAWriteAndOnlyTheNewOneAfter) {
  EXPECT_EQ(Verdict({"set ok 1 2 -1", "set ok 3 9 -1", "get ok 4 5 -1 1", "get ok 6 7 -1 2"}, {}),
            "fine");
  EXPECT_EQ(Verdict({"set ok 1 2 -1", "set ok 3 4 -1", "get ok 5 6 -1 1"}, kReplicas),
            "promises 2 and 4");
}

TEST(Checker, LetsOnlyReplicasGoBackDuringAWrite) {
  const std::vector<std::string> flicker = {"set ok 1 2 -1", "set ok 3 9 -1", "get ok 4 5 -1 2",
                                            "get ok 6 7 -1 1"};
  EXPECT_EQ(Verdict(flicker, kStorm), "promises 1 and 2");
  EXPECT_EQ(Verdict(flicker, kReplicas), "fine");
}

TEST(Checker, AllowsMissesAndErrorsOnlyWithFaults) {
  EXPECT_EQ(Verdict({"set ok 1 2 -1", "get absent 3 4 -1"}, kStorm), "fine");
  EXPECT_EQ(Verdict({"set ok 1 2 -1", "get absent 3 4 -1"}, {}), "promises 1 and 2");
  EXPECT_EQ(Verdict({"get error 3 4 -1"}, {}), "promise 3");
  EXPECT_EQ(Verdict({"get absent 3 40 -1"}, {.longest_wait = 10}), "promise 3");
}

TEST(Checker, CountsAFailedWriteButNotAnUnansweredOne) {
  EXPECT_EQ(Verdict({"set ok 1 2 -1", "delete error 3 4 -1", "get ok 5 6 -1 1"}, kStorm),
            "promises 2 and 4");
  EXPECT_EQ(Verdict({"set unanswered 1 -1 -1", "set ok 3 4 -1", "get ok 5 6 -1 1"}, kStorm),
            "fine");
}

TEST(Checker, CatchesForeignRepeatedAndDoublyWonWrites) {
  EXPECT_EQ(Verdict({"set ok 1 2 -1", "get ok 3 4 -1 7"}, kReplicas), "promise 1");
  EXPECT_EQ(Verdict({"set ok 1 2 -1", "incr ok 3 4 -1", "get ok 5 6 -1 1 2 2"}, kReplicas),
            "promise 5");
  EXPECT_EQ(Verdict({"set ok 1 2 -1", "cas ok 3 9 -1 1", "cas ok 3 9 -1 1"}, kStorm),
            "promises 1 and 2");
}

TEST(Checker, LetsOnlyACommandRemoveAKeyThatSomeReplicaHas) {
  const Terms terms{.several_homes = true, .retains = true, .storm_begins = 0};
  EXPECT_EQ(Verdict({"set ok 1 2 -1", "get absent 3 4 -1"}, terms), "promise 7");
  EXPECT_EQ(Verdict({"add ok 1 2 -1", "add ok 3 4 -1"}, terms), "promise 7");
  EXPECT_EQ(Verdict({"add ok 1 2 -1", "delete ok 3 6 -1", "add ok 4 5 -1"}, terms), "fine");
}

TEST(Checker, LetsTwoProxiesDisagreeThroughRestartsOnlyOnWritesThatRace) {
  Terms terms{.several_homes = true, .several_proxies = true, .storm_begins = 0};
  const std::vector<std::string> old = {"set ok 1 2 -1", "set ok 3 6 -1", "get ok 7 8 -1 1"};
  EXPECT_EQ(Verdict(old, terms), "fine");
  terms.only_restarts = true;
  EXPECT_EQ(Verdict(old, terms), "promises 2 and 4");
  EXPECT_EQ(Verdict({old[0], old[1], "incr ok 4 5 -1", "get ok 7 8 -1 1 3"}, terms), "fine");
  EXPECT_EQ(Verdict({old[0], old[1], "incr ok 7 8 -1", "get ok 9 10 -1 1 3"}, terms),
            "promises 2 and 4");
}

TEST(Checker, LetsNoCounterForkUnlessItIsBeingReset) {
  const Terms terms{.several_homes = true, .counts_once = true};
  const auto verdict = [&](const char* set, const char* second_incr) {
    return Verdict({set, "incr ok 3 6 -1 1 2", second_incr}, terms);
  };
  EXPECT_EQ(verdict("set ok 1 2 -1", "incr ok 4 5 -1 1 2 3"), "fine");
  EXPECT_EQ(verdict("set ok 1 2 -1", "incr ok 4 5 -1 1 3"), "promise 4");
  EXPECT_EQ(verdict("set ok 1 4 -1", "incr ok 4 5 -1 1 3"), "fine");
}

TEST(Checker, HoldsAFillToTheTimeOfItsMissOnlyWithLeases) {
  const std::vector<std::string> race = {"delete absent 3 4 -1", "set ok 5 6 2", "get ok 7 8 -1 2"};
  EXPECT_EQ(Verdict(race, {}), "fine");
  EXPECT_EQ(Verdict(race, {.leases = true}), "promises 2 and 4");
}

}  // namespace
}  // namespace carpool::history
