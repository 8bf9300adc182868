#include "tests/routes/route_test.h"

namespace carpool {
namespace {

constexpr std::string_view kGuard = "ms k 0 F3393940045 T10 ME c";

class ReplicaRouteTest : public RouteTest {
 protected:
  ReplicaRouteTest() { BuildPool("{replicas: [a, b]}", 2); }
};

TEST_F(ReplicaRouteTest, AFailedReadGoesToAnotherReplica) {
  Get();
  second_.Fail();
  ASSERT_EQ(first_.asked(), "get k");
  first_.Hit("v");
  EXPECT_EQ(reply(), "v");
}

TEST_F(ReplicaRouteTest, ACasValueComesFromThePrimary) {
  Send({.command = Command::kGets});
  ASSERT_EQ(first_.asked(), "gets k");
  first_.Hit("v");
  EXPECT_EQ(reply(), "v");
}

TEST_F(ReplicaRouteTest, AMissIsTheAnswerOnlyIfEveryReplicaMisses) {
  Get();
  second_.Miss();
  EXPECT_EQ(reply(), "");
  ASSERT_EQ(first_.asked(), "get k");
  first_.Miss();
  EXPECT_EQ(reply(), "miss");
}

TEST_F(ReplicaRouteTest, AKeyThatOneReplicaLacksIsCopiedOverAGuardOnly) {
  Get();
  second_.Miss();
  first_.Hit("v");
  EXPECT_EQ(reply(), "v");
  first_.Hit("v");
  second_.Miss();
  ASSERT_EQ(second_.asked(), kGuard);
  second_.Ok(9);
  first_.Hit("v");
  second_.Guard(9);
  ASSERT_EQ(second_.asked(), "ms k 1 F0 T99 C9");
  EXPECT_EQ(second_.front().context.marking, Marking::kNone) << "it ranks below its source";
  second_.Ok();
}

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

TEST_F(ReplicaRouteTest, ARepairCopiesNothingOverAnothersGuardDuringAFlush) {
  Send({.command = Command::kIncr, .delta = 1});
  first_.Hit("2", 5);
  second_.Guard(9);
  ASSERT_EQ(first_.front().context.marking, Marking::kCheck);
  first_.front().attempt.flushing = true;
  first_.Hit("2", 5);
  ASSERT_EQ(second_.asked(), "md k C9");
  second_.Ok();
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

TEST_F(ReplicaRouteTest, ASetThatBypassesThePrimarySaysSo) {
  first_.availability = {};
  Set();
  first_.Fail();
  ASSERT_EQ(second_.front().context.marking, Marking::kBypass);
  second_.Ok(5);
  first_.Fail();
  EXPECT_EQ(reply(), "ok");
}

TEST_F(ReplicaRouteTest, AReplaceThatBypassesThePrimarySaysSo) {
  first_.availability = {};
  Send({.command = Command::kReplace}, "new");
  first_.Fail();
  second_.Hit("old", 4);
  ASSERT_EQ(second_.front().context.marking, Marking::kBypass);
  second_.Ok(5);
  first_.Fail();
  EXPECT_EQ(reply(), "ok");
}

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

TEST_F(ReplicaRouteTest, AnIncrThatIsMadeAgainAlsoClearsAReplicaThatItPassedOver) {
  BuildPool("{replicas: [a, b, c]}", 3);
  const auto serving = std::exchange(first_.availability, {});
  Send({.command = Command::kIncr, .delta = 1});
  first_.Fail();
  second_.Hit("2", 5);
  first_.Fail();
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
  first_.front().attempt.marked = true;
  first_.Ok();
  ASSERT_EQ(second_.asked(), "mg k v f t s c u") << "the old value must not be copied";
  second_.Hit("1", 9);
  EXPECT_EQ(second_.front().data.ToString(), "2");
  second_.Ok(10);
  while (!first_.asked().empty() || !second_.asked().empty())
    (first_.asked().empty() ? second_ : first_).Hit("2", 11);
  EXPECT_EQ(reply(), "2");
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
  ASSERT_EQ(first_.asked(), "delete k");
  first_.Ok();
  second_.Miss();
  EXPECT_EQ(reply(), "2");
}

TEST_F(LostIncrTest, ALaterSetIsLeftAlone) {
  first_.Hit("later", 7);
  ASSERT_EQ(first_.front().context.marking, Marking::kCheckRestored);
  first_.Ok();
  EXPECT_EQ(reply(), "2");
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

TEST_F(ReplicaRouteTest, AReplicaThatHasJustReturnedDoesNotStandInForADeletedKey) {
  second_.availability.up_since = reactor_.loop.now();
  Send({.command = Command::kIncr, .delta = 1});
  first_.Miss();
  first_.Miss();
  second_.Hit("7");
  first_.Ok(9);
  first_.front().attempt.marked = true;
  first_.Guard(9);
  second_.Hit("7");
  ASSERT_EQ(first_.asked(), "md k C9");
  first_.Ok();
  ASSERT_TRUE(first_.asked().starts_with("ma k"));
  first_.Miss();
  EXPECT_EQ(reply(), "miss");
}

TEST_F(ReplicaRouteTest, AWriteThatAStandInRefusesLeavesThePrimaryAlone) {
  second_.availability.up_since = Instant::min();
  Send({.command = Command::kIncr, .delta = 1});
  first_.Miss();
  first_.Miss();
  second_.Hit("7");
  first_.Ok(9);
  first_.front().attempt.marked = true;
  first_.Guard(9);
  second_.Hit("7");
  first_.Ok();
  ASSERT_TRUE(second_.asked().starts_with("ma k"));
  // The delete has reached this one too, and another client may have added the key on the first.
  second_.Miss();
  EXPECT_EQ(first_.asked(), "");
  EXPECT_EQ(reply(), "miss");
}

TEST_F(ReplicaRouteTest, ADeleteThatFailedIsSentAgainOnceTheOthersHaveTheirs) {
  Send({.command = Command::kIncr, .delta = 1});
  first_.Fail(Failure::kBroken);
  first_.Fail(Failure::kBroken);
  ASSERT_EQ(first_.asked(), "");
  ASSERT_EQ(second_.asked(), "delete k");
  second_.Ok();
  ASSERT_EQ(first_.asked(), "delete k");
  while (!first_.asked().empty() || !second_.asked().empty())
    (first_.asked().empty() ? second_ : first_).Miss();
  EXPECT_NE(reply(), "");
}

TEST_F(ReplicaRouteTest, NothingIsCopiedOverAGuardThatCameAfterTheSourceWasRead) {
  Send({.command = Command::kGets});
  first_.Miss();
  second_.Hit("old");
  first_.Miss();
  second_.Hit("old");
  first_.Ok(9);
  second_.Hit("old");
  // A delete has since taken the value and guard 9, and another proxy has put its own.
  first_.Guard(10);
  ASSERT_EQ(second_.asked(), "mg k v f t s c u");
  second_.Miss();
  first_.Guard(10);
  ASSERT_EQ(first_.asked(), "md k C10");
  first_.Ok();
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
  while (!first_.asked().empty() || !second_.asked().empty()) {
    FakeRoute& asked = first_.asked().empty() ? second_ : first_;
    asked.front().attempt.marked = asked.front().context.marking == Marking::kCheckBypass;
    &asked == &first_ ? first_.Hit("2", 6) : second_.Hit("1", 10);
  }
  EXPECT_EQ(reply(), "ok");
}

TEST_F(ReplicaRouteTest, AConflictIsCheckedWithoutWinningAStaleItem) {
  Send({.command = Command::kCas, .cas = 4}, "new");
  first_.Exists();
  ASSERT_EQ(first_.asked(), "gets k");
  first_.Hit("theirs", 5);
  second_.Hit("theirs", 9);
  EXPECT_EQ(reply(), "exists");
}

TEST_F(ReplicaRouteTest, WithCacheAsideAFillGoesToTheReplicaThatMissed) {
  BuildPool("{replicas: [a, b], writes: cache_aside}", 2);
  Get();
  second_.Miss();
  Set();
  ASSERT_EQ(second_.asked(), "set k 0 0 3");
  second_.Ok();
  EXPECT_EQ(reply(), "ok");
  Set();
  first_.Ok();
  ASSERT_EQ(second_.asked(), "delete k");
  second_.Ok();
}

}  // namespace
}  // namespace carpool
