// Reads of replicas, and the copies that they lead to.
#include <functional>

#include "tests/routes/replica_route_test.h"

namespace carpool {
namespace {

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

// A read has found the key on the primary alone, and its copy is leaving a mark there.
class RestoreTest : public ReplicaRouteTest {
 protected:
  void SetUp() override {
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
    ASSERT_EQ(second_.asked(), "");
    ASSERT_EQ(first_.front().context.marking, Marking::kRaced);
  }
};

TEST_F(RestoreTest, AKeyThatOneReplicaLacksIsCopiedOverAGuardOnly) {
  first_.Hit("v");
  ASSERT_EQ(second_.asked(), "ms k 1 F0 T99 C9");
  EXPECT_EQ(second_.front().context.marking, Marking::kNone) << "it ranks below its source";
  second_.Ok();
}

TEST_F(RestoreTest, AValueThatIsDeletedBeforeItsMarkIsNotCopied) {
  first_.Miss();
  ASSERT_EQ(second_.asked(), "md k C9");
  second_.Ok();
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

// The primary is being refilled, and the control thread has named a key.
class RefillTest : public ReplicaRouteTest {
 protected:
  void SetUp() override {
    first_.availability.complete = false;
    Send(Probe("k"), {}, Purpose::kRestore);
    ASSERT_EQ(first_.asked(), kGuard);
    ASSERT_EQ(second_.asked(), "");
    first_.Ok(9);
  }

  void AnswerLooks(const std::function<void()>& as_source) {
    for (int i = 0; i < 2; ++i) {
      ASSERT_NE(first_.asked().empty(), second_.asked().empty()) << "one replica at a time";
      first_.asked().empty() ? as_source() : first_.Guard(9);
    }
  }
};

TEST_F(RefillTest, AKeyTakesAGuardOneLookAtEachReplicaAndASwap) {
  ASSERT_NO_FATAL_FAILURE(AnswerLooks([this] { second_.Hit("v"); }));
  ASSERT_EQ(first_.asked(), "ms k 1 F0 T99 C9");
  first_.Ok();
  EXPECT_EQ(reply(), "ok");
}

TEST_F(RefillTest, AKeyWhoseSourceTimesOutIsTriedAgain) {
  ASSERT_NO_FATAL_FAILURE(AnswerLooks([this] { second_.Fail(Failure::kTimeout); }));
  while (FakeRoute* asked = FirstAsked()) asked->Miss();
  EXPECT_EQ(reply(), kUnavailable);
}

TEST_F(RefillTest, GivesWayToClientsButNotForGood) {
  using namespace std::chrono_literals;
  reactor_.peak_busy_clients = 1;
  const auto answer_look = [this] { first_.asked().empty() ? second_.Hit("v") : first_.Guard(9); };
  answer_look();
  Pass(200us);
  ASSERT_EQ(FirstAsked(), nullptr);
  reactor_.peak_busy_clients = 0;
  Pass(200us);
  ASSERT_NE(FirstAsked(), nullptr);

  reactor_.peak_busy_clients = 1;
  answer_look();
  ASSERT_EQ(FirstAsked(), nullptr);
  for (int turn = 0; turn < 10 && FirstAsked() == nullptr; ++turn) Pass(200us);
  ASSERT_EQ(first_.asked(), "ms k 1 F0 T99 C9");
  first_.Ok();
}

TEST_F(RefillTest, TheGuardOfAKeyThatHasGoneIsRemoved) {
  ASSERT_NO_FATAL_FAILURE(AnswerLooks([this] { second_.Miss(); }));
  ASSERT_EQ(first_.asked(), "md k C9");
  first_.Ok();
  EXPECT_EQ(reply(), "ok");
}

TEST_F(RefillTest, AKeyInItsLastSecondIsNotCopied) {
  ASSERT_NO_FATAL_FAILURE(AnswerLooks([this] {
    second_.Answer({.has_body = true, .cas = 1, .meta = MetaFlags("ftsc"), .ttl = 1, .size = 1},
                   "v");
  }));
  ASSERT_EQ(first_.asked(), "md k C9");
  first_.Ok();
  EXPECT_EQ(reply(), "ok");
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
