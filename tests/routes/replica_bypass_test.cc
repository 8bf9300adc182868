// Writes that pass over the key's usual primary, and those that meet them there.
#include "tests/routes/replica_route_test.h"

namespace carpool {
namespace {

TEST_F(ReplicaRouteTest, ASetThatBypassesThePrimarySaysSo) {
  first_.availability = {};
  Set();
  BeginBypass();
  ASSERT_EQ(second_.front().context.marking, Marking::kBypass);
  second_.Ok(5);
  EndBypass();
  EXPECT_EQ(reply(), "ok");
}

TEST_F(ReplicaRouteTest, AReplaceThatBypassesThePrimarySaysSo) {
  first_.availability = {};
  Send({.command = Command::kReplace}, "new");
  BeginBypass();
  second_.Hit("old", 4);
  ASSERT_EQ(second_.front().context.marking, Marking::kBypass);
  second_.Ok(5);
  EndBypass();
  EXPECT_EQ(reply(), "ok");
}

TEST_F(ReplicaRouteTest, AnIncrIsNotSentWhereItCannotBeCounted) {
  first_.availability = {};
  Send({.command = Command::kIncr, .delta = 1});
  second_.Fail();
  while (FakeRoute* asked = FirstAsked()) {
    EXPECT_EQ(asked->asked(), "delete k");
    asked->Fail();
  }
  EXPECT_TRUE(operation_->failed());
}

class BypassedTest : public ReplicaRouteTest {
 protected:
  BypassedTest() {
    Send({.command = Command::kIncr, .delta = 1});
    first_.Miss();
  }

  // Only the second replica has the key, and another write is about to be decided there.
  void CopyIsWithheld() {
    first_.Miss();
    second_.Hit("7");
    first_.Ok(9);
    first_.Guard(9);
    ASSERT_EQ(second_.front().context.marking, Marking::kCheckSource);
    second_.front().attempt.bypasses.under_way = true;
    second_.Hit("7");
    ASSERT_EQ(first_.asked(), "md k C9");
    first_.Ok();
  }

  void WaitsFor(int milliseconds) {
    for (int i = 0; i < milliseconds; ++i) {
      CopyIsWithheld();
      ASSERT_EQ(FirstAsked(), nullptr);
      Pass(std::chrono::milliseconds(1));
    }
  }
};

TEST_F(BypassedTest, AnIncrWaitsForOneThatBypassesThePrimary) {
  WaitsFor(10);
  first_.Hit("17");
  second_.Hit("17");
  while (FakeRoute* asked = FirstAsked()) asked->Hit("18", 6);
  EXPECT_EQ(reply(), "18");
}

TEST_F(BypassedTest, AnIncrThatHasWaitedLongIsCountedAndDecidedBesideTheOther) {
  WaitsFor(100);
  for (int i = 0; i < 4; ++i) CopyIsWithheld();
  BeginBypass(Failure::kUnavailable);
  ASSERT_TRUE(second_.asked().starts_with("ma k"));
  second_.Hit("8", 2);
  EndBypass();
  EXPECT_EQ(reply(), "8");
}

TEST_F(BypassedTest, ACopyToThePrimarySettlesTheCount) {
  first_.Miss();
  second_.Hit("7");
  first_.Ok(9);
  first_.Guard(9);
  second_.front().attempt.bypasses = {.cas = 3, .unsettled = true};
  second_.Hit("7");
  second_.Hit("7");
  ASSERT_EQ(second_.asked(), "") << "another copy, with an older value, may win the swap";
  first_.Ok();
  ASSERT_NE(second_.asked(), "");
  EXPECT_EQ(second_.front().context.marking, Marking::kSettleBypasses);
  EXPECT_EQ(second_.front().request.cas, 3);
  while (FakeRoute* asked = FirstAsked()) asked->Hit("8", 6);
  EXPECT_EQ(reply(), "8");
}

TEST_F(BypassedTest, ANewerValueOnEveryReplicaSettlesTheCount) {
  first_.Miss();
  second_.Hit("7", 2);
  first_.Ok(9);
  first_.Hit("70", 10);
  second_.front().attempt.bypasses = {.cas = 3, .unsettled = true};
  second_.Hit("70", 4);
  ASSERT_NE(second_.asked(), "");
  EXPECT_EQ(second_.front().context.marking, Marking::kSettleBypasses);
  while (FakeRoute* asked = FirstAsked()) asked->Hit("71", 11);
  EXPECT_EQ(reply(), "71");
}

// The primary has decided an incr, and the follower has decided writes of another proxy.
TEST_F(ReplicaRouteTest, ALostCasIsNoSuccessBesideAWriteThatBypassedThePrimary) {
  for (const bool bypassed : {false, true}) {
    Send({.command = Command::kCas, .cas = 4});
    bool decided = false;
    while (FakeRoute* asked = FirstAsked()) {
      const Request& request = asked->front().request;
      if (asked == &first_) {
        std::exchange(decided, true) ? first_.Miss() : first_.Ok(5);
      } else if (IsStore(request.command)) {
        second_.Exists();
      } else {
        second_.front().attempt.bypasses = {.cas = 20, .unsettled = bypassed};
        second_.Hit("70", 19);
      }
    }
    EXPECT_EQ(reply() == kUnavailable, bypassed) << reply();
  }
}

class OutdatedPrimaryTest : public ReplicaRouteTest {
 protected:
  static constexpr Bypasses kUnsettled{.cas = 20, .unsettled = true};
  static constexpr Bypasses kSettled{.cas = 21};

  OutdatedPrimaryTest() {
    Send({.command = Command::kIncr, .delta = 1});
    first_.Hit("2", 5);
  }

  void AnswerLook(const Bypasses& bypasses, uint64_t cas) {
    ASSERT_NE(second_.asked(), "");
    ASSERT_EQ(second_.front().context.marking, Marking::kThenBypasses);
    second_.front().attempt.bypasses = bypasses;
    second_.Hit("70", cas);
  }

  void ExpectCopy() {
    ASSERT_EQ(first_.asked(), "mg k v f t s c u");
    first_.Hit("2", 5);
    ASSERT_EQ(second_.front().data.ToString(), "2");
    second_.Ok();
    EXPECT_EQ(reply(), "2");
  }

  // The primary has no key any more, and the follower's value shows nothing of the incr.
  void ExpectErrorAndNoCopy() {
    while (FakeRoute* asked = FirstAsked()) {
      EXPECT_FALSE(IsStore(asked->front().request.command));
      asked == &first_ ? first_.Miss() : second_.Hit("70", 19);
    }
    EXPECT_EQ(reply(), kUnavailable);
  }
};

TEST_F(OutdatedPrimaryTest, ItsResultIsDeletedAndGivenToNobody) {
  for (int i = 0; i < 10; ++i) {
    AnswerLook(kUnsettled, 19);
    Pass(std::chrono::milliseconds(1));
  }
  AnswerLook(kUnsettled, 19);
  ASSERT_EQ(first_.asked(), "delete k");
  ExpectErrorAndNoCopy();
}

TEST_F(OutdatedPrimaryTest, ACopyGetsTimeToSettleTheCount) {
  AnswerLook(kUnsettled, 19);
  Pass(std::chrono::milliseconds(1));
  AnswerLook(kSettled, 19);
  ExpectCopy();
}

TEST_F(OutdatedPrimaryTest, ASetOnThePrimaryHasMadeUpForThoseWrites) {
  AnswerLook(kUnsettled, 22);
  ASSERT_NE(second_.asked(), "") << "the follower may yet lose the value that shows it";
  EXPECT_EQ(second_.front().context.marking, Marking::kSettleBypasses);
  EXPECT_EQ(second_.front().request.cas, kUnsettled.cas);
  second_.Ok();
  ExpectCopy();
}

TEST_F(OutdatedPrimaryTest, ASwapThatLosesToOneOfThoseWritesHasNotBeenDoneForIt) {
  for (const uint64_t count_cas : {0, 20}) {
    AnswerLook({}, 9);
    first_.Hit("2", 5);
    second_.front().attempt.bypasses.cas = count_cas;
    second_.Exists();
  }
  AnswerLook(kSettled, 19);
  ExpectErrorAndNoCopy();
}

}  // namespace
}  // namespace carpool
