// Writes that their primary decides and keeps.
#include "tests/routes/replica_route_test.h"

namespace carpool {
namespace {

TEST_F(ReplicaRouteTest, ASetIsDecidedAndThenSwappedOverWhatTheOtherHeld) {
  Set();
  first_.Ok(5);
  ASSERT_EQ(second_.asked(), kGuard);
  second_.Answer({.status = Status::kNotStored});
  second_.Hit("old", 9);
  ASSERT_EQ(second_.asked(), "ms k 3 F0 T0 C9");
  ASSERT_EQ(first_.asked(), "mg k c u");
  second_.Ok();
  first_.Hit("new", 5);
  EXPECT_EQ(reply(), "ok");
}

TEST_F(ReplicaRouteTest, APrimaryThatIsARouteIsCheckedOnlyAfterTheSwap) {
  first_.availability.homes = 2;
  Set();
  first_.Ok(5);
  second_.Answer({.status = Status::kNotStored});
  second_.Hit("old", 9);
  ASSERT_EQ(first_.asked(), "");
  second_.Ok();
  first_.Hit("new", 5);
  EXPECT_EQ(reply(), "ok");
}

TEST_F(ReplicaRouteTest, ASetDoesNotDeleteWhatTheOtherHasGotSinceItMissed) {
  Set();
  first_.Ok(5);
  second_.Answer({.status = Status::kNotStored});
  second_.Miss();
  ASSERT_EQ(second_.asked(), "md k C0");
  second_.Exists();
  first_.Hit("new", 5);
  second_.Hit("newer", 10);
  first_.Hit("newer", 6);
  while (FakeRoute* asked = FirstAsked()) {
    EXPECT_FALSE(asked->asked().starts_with("md") || asked->asked().starts_with("delete"));
    asked->asked().starts_with("mg") ? asked->Hit("newer", 6) : asked->Ok();
  }
  EXPECT_EQ(reply(), "ok");
}

TEST_F(ReplicaRouteTest, ARacedCopyIsRepairedBySwap) {
  Set();
  first_.Ok(5);
  second_.Answer({.status = Status::kNotStored});
  second_.Hit("old", 9);
  second_.Ok();
  first_.Hit("newer", 6);
  ASSERT_EQ(second_.asked(), "mg k s f c u");
  second_.Hit("new", 10);
  first_.Hit("newer", 6);
  ASSERT_EQ(first_.front().context.marking, Marking::kRaced);
  first_.Hit("newer", 6);
  ASSERT_EQ(first_.front().context.marking, Marking::kCheckRestored);
  first_.Ok();
  ASSERT_EQ(second_.asked(), "ms k 5 F0 T100 C10");
  second_.Ok();
  EXPECT_EQ(reply(), "ok");
}

TEST_F(ReplicaRouteTest, ARepairCopiesNothingOverAGuardOrALateCopyDuringAFlush) {
  for (const bool guard : {true, false}) {
    Send({.command = Command::kIncr, .delta = 1});
    first_.Hit("2", 5);
    guard ? second_.Guard(9) : second_.Hit("7", 9);
    ASSERT_EQ(first_.front().context.marking, Marking::kCheck);
    first_.front().attempt.flushing = true;
    first_.Hit("2", 5);
    ASSERT_EQ(second_.asked(), "md k C9");
    second_.Ok();
    while (FakeRoute* asked = FirstAsked()) asked->Hit("2", 5);
    EXPECT_EQ(reply(), "2");
  }
}

TEST_F(ReplicaRouteTest, ATouchCopiesNothingToAReplicaThatIsBeingFlushed) {
  Send({.command = Command::kTouch, .ttl = 50});
  first_.Hit("old", 5);
  second_.Guard(9);
  ASSERT_EQ(second_.front().context.marking, Marking::kCheck);
  second_.front().attempt.flushing = true;
  second_.Guard(9);
  // The primary has missed the flush, and so has no mark of it.
  first_.Hit("old", 5);
  ASSERT_EQ(second_.asked(), "mg k T50 s f c");
  second_.Guard(9);
  ASSERT_EQ(second_.asked(), "md k C9");
  second_.Ok();
}

class StandInTest : public ReplicaRouteTest {
 protected:
  // Only the second replica has the key, and a tombstone on the first forbids a copy.
  void IncrMeetsTombstone(Instant holder_up_since) {
    second_.availability.up_since = holder_up_since;
    Send({.command = Command::kIncr, .delta = 1});
    first_.Miss();
    first_.Miss();
    second_.Hit("7");
    first_.Ok(9);
    first_.front().attempt.marked = true;
    first_.Guard(9);
    second_.Hit("7");
  }
};

TEST_F(StandInTest, AReplicaThatHasJustReturnedDoesNotStandInForADeletedKey) {
  IncrMeetsTombstone(/*holder_up_since=*/reactor_.loop.now());
  ASSERT_EQ(first_.asked(), "md k C9");
  first_.Ok();
  ASSERT_TRUE(first_.asked().starts_with("ma k"));
  first_.Miss();
  EXPECT_EQ(reply(), "miss");
}

TEST_F(StandInTest, AWriteThatAStandInRefusesLeavesThePrimaryAlone) {
  IncrMeetsTombstone(/*holder_up_since=*/Instant::min());
  first_.Ok();
  ASSERT_TRUE(second_.asked().starts_with("ma k"));
  // The delete has reached this one too, and another client may have added the key on the first.
  second_.Miss();
  EXPECT_EQ(first_.asked(), "");
  EXPECT_EQ(reply(), "miss");
}

TEST_F(ReplicaRouteTest, AnIncrThatIsDecidedAgainGoesToAPrimaryThatHasReturned) {
  const auto serving = std::exchange(first_.availability, {});
  Send({.command = Command::kIncr, .delta = 1});
  BeginBypass(Failure::kUnavailable);
  first_.availability = serving;
  second_.Guard(9);
  ASSERT_EQ(second_.front().context.marking, Marking::kEndBypass);
  second_.Ok();
  ASSERT_EQ(first_.asked(), "mg k t s f c u");
  first_.Hit("7", 5);
  second_.Hit("7", 10);
  ASSERT_EQ(second_.asked(), "") << "other writers take the first for the primary";
  while (FakeRoute* asked = FirstAsked()) asked->Hit("8", 6);
  EXPECT_EQ(reply(), "8");
}

TEST_F(ReplicaRouteTest, ADeleteIsRepeatedIfAServerWithinAReplicaMayHaveMissedIt) {
  first_.availability.homes = 2;
  for (const int missed : {0, 1}) {
    Delete();
    reactor_.unconfirmed_writes += missed;
    int deletes = 0;
    while (FakeRoute* asked = FirstAsked()) {
      deletes += asked == &first_ && asked->front().context.marking == Marking::kTombstone ? 1 : 0;
      asked->Ok();
    }
    EXPECT_EQ(deletes, 1 + missed);
    EXPECT_EQ(reply(), "ok");
  }
}

TEST_F(ReplicaRouteTest, AnAddYieldsToOneThatBypassedThePrimary) {
  Send({.command = Command::kAdd});
  second_.Ok(9);
  second_.Guard(9);
  first_.Ok(5);
  second_.Exists();
  first_.Hit("mine", 5);
  ASSERT_EQ(second_.asked(), "mg k v f t s c u");
  second_.Hit("theirs", 10);
  ASSERT_EQ(second_.front().context.marking, Marking::kCheckBypass);
  second_.front().attempt.marked = true;
  second_.Hit("theirs", 10);
  ASSERT_EQ(first_.asked(), "md k C5");
  first_.Ok();
  EXPECT_NE(reply(), "ok");
  EXPECT_EQ(second_.asked(), "");
}

// An earlier holder of the same lock may have left a mark for the same value.
TEST_F(ReplicaRouteTest, AnAddDoesNotTakeItsOwnCopyForABypass) {
  Send({.command = Command::kAdd}, "1");
  second_.Ok(9);
  second_.Guard(9);
  first_.Ok(5);
  second_.Ok();
  first_.Hit("2", 6);
  while (FakeRoute* asked = FirstAsked()) {
    asked->front().attempt.marked = asked->front().context.marking == Marking::kCheckBypass;
    asked == &first_ ? first_.Hit("2", 6) : second_.Hit("1", 10);
  }
  EXPECT_EQ(reply(), "ok");
}

TEST_F(ReplicaRouteTest, AGuardIsNeverEmptied) {
  Send(MetaRequest(Command::kMetaDelete, "k", "x"));
  while (FakeRoute* asked = FirstAsked()) {
    ASSERT_NE(asked->asked().substr(0, 6), "md k x");
    if (asked == &first_ && asked->front().request.command <= Command::kGets) {
      asked->Guard(9);
    } else {
      asked->Miss();
    }
  }
  EXPECT_EQ(reply(), "miss");
}

TEST_F(ReplicaRouteTest, AConflictIsCheckedWithoutWinningAStaleItem) {
  Send({.command = Command::kCas, .cas = 4}, "new");
  first_.Exists();
  ASSERT_EQ(first_.asked(), "gets k");
  first_.Hit("theirs", 5);
  second_.Hit("theirs", 9);
  EXPECT_EQ(reply(), "exists");
}

}  // namespace
}  // namespace carpool
