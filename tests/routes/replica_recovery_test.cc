// Writes that their primary loses, or whose fate it leaves unknown.
#include "balancer/hash.h"
#include "tests/routes/replica_route_test.h"

namespace carpool {
namespace {

TEST_F(ReplicaRouteTest, AnIncrThatThePrimaryLosesIsMadeAgainOnAValueThatBypassedIt) {
  Send({.command = Command::kIncr, .delta = 1});
  first_.Hit("2", 5);
  second_.Hit("70", 9);
  first_.Miss();
  ASSERT_EQ(first_.front().request.cas, 5) << "only a later tombstone counts";
  first_.Miss();
  second_.Hit("70", 9);
  ASSERT_EQ(second_.front().context.marking, Marking::kCheckBypass);
  second_.front().attempt.marked = true;
  second_.Hit("70", 9);
  ASSERT_EQ(second_.front().data.ToString(), "71");
  second_.Ok(10);
  first_.Miss();
  second_.Ok(11);
  first_.Hit("71");
  second_.Hit("71");
  EXPECT_EQ(reply(), "71");
}

TEST_F(ReplicaRouteTest, AnIncrThatThePrimaryLosesFollowsOneThatBypassedItFromTheSameNumber) {
  const auto serving = std::exchange(first_.availability, {});
  Send({.command = Command::kIncr, .delta = 10});
  BeginBypass();
  second_.Hit("11", 9);
  ASSERT_NE(second_.asked(), "") << "the mark";
  ASSERT_EQ(second_.front().context.marking, Marking::kBypass);
  const uint64_t step = second_.front().context.value_hash;
  second_.Ok();
  second_.Ok();
  EndBypass();
  ASSERT_EQ(reply(), "11");

  first_.availability = serving;
  const auto checks_for_step = [&](const char* result) {
    Send({.command = Command::kIncr, .delta = 1});
    first_.Hit(result, 5);
    second_.Hit("11", 9);
    first_.Miss();
    first_.Miss();
    second_.Hit("11", 9);
    second_.Ok();
    return second_.front().context.value_hash == step;
  };
  ASSERT_TRUE(checks_for_step("2"));
  second_.front().attempt.marked = true;
  second_.Ok();
  ASSERT_EQ(second_.front().data.ToString(), "12");
  second_.Ok(10);
  first_.Miss();
  second_.Ok(11);
  first_.Hit("12");
  second_.Hit("12");
  EXPECT_EQ(reply(), "12");
  EXPECT_FALSE(checks_for_step("1")) << "the step began from this one's result";
  second_.Ok();
  first_.Miss();
  ASSERT_EQ(second_.asked(), "md k C9");
  second_.Ok();
  while (!first_.asked().empty() || !second_.asked().empty())
    (first_.asked().empty() ? second_ : first_).Miss();
  EXPECT_EQ(reply(), "1");
}

TEST_F(ReplicaRouteTest, AnIncrOfAValueThatBypassedThePrimaryMarksItsResultLikewise) {
  first_.availability = {};
  Send({.command = Command::kIncr, .delta = 10});
  BeginBypass();
  second_.Hit("11", 9);
  second_.Ok();
  ASSERT_EQ(second_.front().context.value_hash, Hash("1"));
  second_.front().attempt.marked = true;
  second_.Ok();
  ASSERT_EQ(second_.front().context.marking, Marking::kBypass);
  EXPECT_EQ(second_.front().context.value_hash, Hash("11"));
  second_.Ok();
  EndBypass();
  EXPECT_EQ(reply(), "11");
}

TEST_F(ReplicaRouteTest, AnIncrThatBypassedThePrimaryIsNotCopiedWhereADeleteMayHavePassed) {
  BuildPool("{replicas: [a, b, c]}", 3);
  first_.availability = {};
  Send({.command = Command::kIncr, .delta = 1});
  BeginBypass();
  second_.Hit("2", 5);
  second_.Ok();
  second_.Ok();
  EndBypass();
  third_.Miss();
  ASSERT_EQ(third_.asked(), "") << "no guard";
  second_.Hit("2", 5);
  EXPECT_EQ(third_.asked(), "md k C0");
  third_.Miss();
  EXPECT_EQ(reply(), "2");
}

TEST_F(ReplicaRouteTest, AnIncrThatIsMadeAgainAlsoClearsAReplicaThatItPassedOver) {
  BuildPool("{replicas: [a, b, c]}", 3);
  const auto serving = std::exchange(first_.availability, {});
  Send({.command = Command::kIncr, .delta = 1});
  BeginBypass();
  second_.Hit("2", 5);
  second_.Ok();
  second_.Ok();
  EndBypass();
  first_.availability = serving;
  third_.Hit("1", 9);
  second_.Miss();
  second_.Miss();
  third_.Hit("1", 9);
  ASSERT_EQ(third_.front().data.ToString(), "2");
  third_.Ok(10);
  ASSERT_EQ(first_.asked(), "delete k") << "a reader may have given it the old value";
  first_.Ok();
  second_.Miss();
  third_.Ok(11);
  second_.Hit("2");
  third_.Hit("2");
  EXPECT_EQ(reply(), "2");
}

TEST_F(ReplicaRouteTest, AnIncrThatACopyHasUndoneIsMadeAgain) {
  Send({.command = Command::kIncr, .delta = 1});
  first_.Hit("2", 5);
  second_.Hit("1", 9);
  first_.Hit("1", 7);
  ASSERT_EQ(first_.front().context.marking, Marking::kCheckRestored);
  ASSERT_EQ(first_.front().request.cas, 5) << "only a later copy counts";
  ASSERT_EQ(first_.asked(), "mg k c u") << "a route below must ask the server that decided";
  first_.front().attempt.marked = true;
  first_.Ok();
  ASSERT_EQ(second_.asked(), "mg k v f t s c u") << "the old value must not be copied";
  second_.Hit("1", 9);
  EXPECT_EQ(second_.front().data.ToString(), "2");
  second_.Ok(10);
  while (FakeRoute* asked = FirstAsked()) asked->Hit("2", 11);
  EXPECT_EQ(reply(), "2");
}

TEST_F(ReplicaRouteTest, ACopyThatHasBeenDeletedAgainStillUndoesAnIncr) {
  Send({.command = Command::kIncr, .delta = 1});
  first_.Hit("2", 5);
  second_.Hit("70", 9);
  first_.Hit("70", 7);
  first_.front().attempt.marked = true;
  first_.Miss();
  while (FakeRoute* asked = FirstAsked()) asked->Miss();
  EXPECT_EQ(reply(), kUnavailable);
}

TEST_F(ReplicaRouteTest, AnIncrThatVanishesSoonAfterACopyGivesOutNoNumber) {
  Send({.command = Command::kIncr, .delta = 1});
  first_.Hit("2", 5);
  while (FakeRoute* asked = FirstAsked()) {
    asked->front().attempt.marked_earlier =
        asked->front().context.marking == Marking::kCheckRestored;
    asked == &first_ ? first_.Miss() : second_.Hit("70", 9);
  }
  EXPECT_EQ(reply(), kUnavailable);
}

TEST_F(ReplicaRouteTest, AnIncrIsMadeOnceMoreIfTheOldValueComesBackMeanwhile) {
  Send({.command = Command::kIncr, .delta = 1});
  first_.Hit("2", 5);
  second_.Hit("1", 9);
  first_.Fail();
  for (const uint64_t cas : {9, 11}) {
    second_.Hit("1", cas);
    ASSERT_EQ(second_.front().data.ToString(), "2");
    second_.Ok(cas + 1);
    first_.Ok();
    cas == 9 ? second_.Exists() : second_.Ok(13);
  }
  first_.Hit("2");
  second_.Hit("2");
  EXPECT_EQ(reply(), "2");
}

TEST_F(ReplicaRouteTest, ASetThatHasBeenCopiedBackToThePrimaryIsNotMadeAgain) {
  Set(/*ttl=*/100);
  first_.Ok(5);
  second_.Answer({.status = Status::kNotStored});
  second_.Hit("old", 9);
  second_.Ok();
  first_.Hit("new", 7);
  second_.Hit("new", 10);
  while (!first_.asked().empty()) {
    ASSERT_NE(first_.front().context.marking, Marking::kCheckRestored);
    first_.Hit("new", 7);
  }
  second_.Ok();
  EXPECT_EQ(reply(), "ok");
}

TEST_F(ReplicaRouteTest, AnIncrThatIsLostBesideAReplicaWithoutCasValuesIsDeletedEverywhere) {
  Send({.command = Command::kIncr, .delta = 1});
  first_.Hit("2", 5);
  second_.Hit("1", /*cas=*/0);
  first_.Miss();
  second_.Hit("1", /*cas=*/0);
  ASSERT_EQ(first_.asked(), "delete k") << "it may hold the guard of a copy by now";
  ASSERT_EQ(second_.asked(), "delete k");
  first_.Ok();
  second_.Ok();
  EXPECT_EQ(reply(), "2");
}

// The primary has lost the result, and the follower's value is not what it was made from.
class LostIncrTest : public ReplicaRouteTest {
 protected:
  void SetUp() override {
    Send({.command = Command::kIncr, .delta = 1});
    first_.Hit("2", 5);
    while (first_.asked().starts_with("mg") || second_.asked().starts_with("mg"))
      first_.asked().empty() ? second_.Hit("70", 9) : first_.Miss();
    ASSERT_EQ(second_.asked(), "md k C9");
    second_.Ok();
  }
};

TEST_F(LostIncrTest, TheOldValueIsStoppedOnItsWayToThePrimary) {
  first_.Guard(6);
  ASSERT_EQ(first_.asked(), "md k C6");
  first_.Ok();
  first_.Miss();
  EXPECT_EQ(reply(), "2");
}

TEST_F(LostIncrTest, TheOldValueIsDeletedIfItHasReachedThePrimary) {
  first_.Hit("70", 7);
  first_.front().attempt.marked = true;
  first_.Ok();
  second_.Miss();
  ASSERT_EQ(first_.front().context.marking, Marking::kCheckStored);
  first_.Ok();
  ASSERT_EQ(first_.asked(), "delete k");
  first_.Ok();
  second_.Miss();
  EXPECT_EQ(reply(), kUnavailable);
}

TEST_F(LostIncrTest, ASetOverTheOldValueCountsOnlyUntilThatComesBack) {
  first_.Hit("70", 12);
  first_.front().attempt.marked = true;
  first_.Ok();
  second_.Miss();
  first_.front().attempt.marked = true;
  first_.Ok(/*cas=*/9);
  ASSERT_EQ(first_.asked(), "") << "the set may still be there";
  second_.Miss();
  first_.Hit("70", 12);
  ASSERT_EQ(first_.front().context.marking, Marking::kCheckRestored);
  ASSERT_EQ(first_.front().request.cas, 9);
  first_.front().attempt.marked = true;
  first_.Ok();
  second_.Miss();
  first_.Ok();
  ASSERT_EQ(first_.asked(), "delete k");
  first_.Ok();
  second_.Miss();
  EXPECT_EQ(reply(), kUnavailable);
}

TEST_F(ReplicaRouteTest, AFollowerThatKeepsBuildingOnWhatALostIncrReplacedLosesTheKey) {
  Send({.command = Command::kIncr, .delta = 1});
  first_.Hit("2", 5);
  for (uint64_t cas = 9; second_.asked() != "delete k";) {
    ASSERT_NE(FirstAsked(), nullptr) << "the follower has kept its value";
    if (FirstAsked() == &first_) {
      first_.Miss();
    } else if (second_.asked().starts_with("md")) {
      second_.Exists();
      ++cas;
    } else {
      second_.Hit("70", cas);
    }
  }
  while (FakeRoute* asked = FirstAsked()) asked->Miss();
  EXPECT_EQ(reply(), "2");
}

TEST_F(LostIncrTest, ALaterSetIsLeftAlone) {
  first_.Hit("later", 7);
  ASSERT_EQ(first_.front().context.marking, Marking::kCheckRestored);
  first_.Ok();
  EXPECT_EQ(reply(), "2");
}

// All three time out at once, and then the second answers again.
class PausedReplicasTest : public RouteTest {
 protected:
  void SetUp() override {
    BuildPool("{replicas: [a, b, c]}", 3);
    Set();
    for (FakeRoute* replica : {&first_, &second_, &second_}) replica->Fail();
  }

  // Returns the deletes that the second gets.
  int Finish(bool keeps_answering) {
    int deletes = 0;
    bool stored = false;
    while (FakeRoute* asked = FirstAsked()) {
      deletes += static_cast<int>(asked == &second_ && asked->asked() == "delete k");
      if (asked != &second_ || asked->front().context.unresponsive ||
          (stored && !keeps_answering)) {
        asked->Fail();
        continue;
      }
      stored |= asked->front().request.command == Command::kMetaSet;
      asked->Answer({.cas = 7, .meta = MetaFlags("c")});
    }
    return deletes;
  }
};

TEST_F(PausedReplicasTest, TheOneThatDecidesASetKeepsIt) {
  EXPECT_EQ(Finish(/*keeps_answering=*/true), 0);
  EXPECT_EQ(reply(), "ok");
}

TEST_F(PausedReplicasTest, ASetThatAllAreToDeleteIsNoSuccess) {
  EXPECT_GT(Finish(/*keeps_answering=*/false), 0);
  EXPECT_TRUE(reply().starts_with("SERVER_ERROR")) << reply();
}

// The primary has stored it and lost it, and the follower's guard has gone too.
class LostAddTest : public ReplicaRouteTest {
 protected:
  void SetUp() override {
    Send({.command = Command::kAdd}, "mine");
    second_.Ok(9);
    second_.Guard(9);
    first_.Ok(5);
    second_.Miss();
    first_.Miss();
    second_.Miss();  // in case another add has bypassed the primary
    second_.Miss();
    second_.Ok(10);
    first_.Miss();
    ASSERT_EQ(first_.front().context.marking, Marking::kCheck);
  }

  void AwaitSecondAdd() {
    first_.Miss();
    second_.Guard(10);
    ASSERT_EQ(first_.asked(), "ms k 4 F0 T0 ME c");
  }
};

TEST_F(LostAddTest, IsMadeAgain) {
  ASSERT_NO_FATAL_FAILURE(AwaitSecondAdd());
  first_.Ok(6);
  EXPECT_EQ(second_.front().data.ToString(), "mine");
  second_.Ok();
  first_.Hit("mine", 6);
  EXPECT_EQ(reply(), "ok");
}

TEST_F(LostAddTest, IsNotRefusedOnceItMayHaveBeenRead) {
  ASSERT_NO_FATAL_FAILURE(AwaitSecondAdd());
  first_.Answer({.status = Status::kNotStored});
  first_.Hit("theirs", 6);
  EXPECT_EQ(reply(), "ok");
}

TEST_F(LostAddTest, StaysLostIfAClientHasDeletedIt) {
  first_.front().attempt.marked = true;
  first_.Miss();
  second_.Guard(10);
  ASSERT_EQ(second_.asked(), "md k C10");
  second_.Ok();
  EXPECT_EQ(reply(), "ok");
}

TEST_F(ReplicaRouteTest, ADeleteThatFailedIsSentAgainOnceTheOthersHaveTheirs) {
  Send({.command = Command::kIncr, .delta = 1});
  first_.Fail(Failure::kBroken);
  first_.Fail(Failure::kBroken);
  ASSERT_EQ(first_.asked(), "");
  ASSERT_EQ(second_.asked(), "delete k");
  second_.Ok();
  ASSERT_EQ(first_.asked(), "delete k");
  while (FakeRoute* asked = FirstAsked()) asked->Miss();
  EXPECT_NE(reply(), "");
}

}  // namespace
}  // namespace carpool
