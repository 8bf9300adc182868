#include "proxy/control/owed_deletes.h"

#include <gtest/gtest.h>

#include <set>

#include "balancer/hash.h"

namespace carpool {
namespace {

using Keys = std::set<std::string>;

class OwedDeletesTest : public testing::Test, Journal {
 protected:
  void Replay(bool confirmed = true) {
    owed.BeginBatch(100);
    owed.EndBatch(confirmed);
  }

  Keys stored;
  std::shared_ptr<Journal> journal{static_cast<Journal*>(this), [](Journal* /*unowned*/) {}};
  OwedDeletes owed{"server", journal};

 private:
  void Add(const Entry& entry) override { stored.insert(entry.key); }
  void Remove(const std::string& /*server*/, const std::string& key) override { stored.erase(key); }
};

TEST_F(OwedDeletesTest, ADebtStandsUntilItsDeleteIsConfirmed) {
  owed.Owe("a");
  Replay(/*confirmed=*/false);
  EXPECT_TRUE(owed.due());
  EXPECT_EQ(stored, Keys{"a"});
  Replay();
  EXPECT_TRUE(owed.clear());
  EXPECT_EQ(stored, Keys());
}

TEST_F(OwedDeletesTest, ADeleteAlreadyOnItsWayDoesNotPayANewDebt) {
  owed.Owe("a");
  owed.BeginBatch(100);
  owed.Owe("a");
  owed.EndBatch(/*confirmed=*/true);
  EXPECT_TRUE(owed.due());
  EXPECT_EQ(stored, Keys{"a"});
}

TEST_F(OwedDeletesTest, AFlushStandsForEveryDelete) {
  owed.Owe("a");
  owed.OweFlush();
  owed.Owe("b");
  EXPECT_EQ(stored, Keys{""});
  EXPECT_TRUE(owed.BeginBatch(100).flush);
}

TEST_F(OwedDeletesTest, ADoubtEndsOnlyWithADeleteSentAfterItsConnectionEnded) {
  owed.Doubt("a", 7, "");
  owed.Owe("a");
  owed.BeginBatch(100);
  owed.Settle(7);
  owed.EndBatch(/*confirmed=*/true);
  ASSERT_NE(owed.InDoubt(), nullptr);
  EXPECT_TRUE(owed.InDoubt()->contains(Hash("a")));
  Replay();
  EXPECT_EQ(owed.InDoubt(), nullptr);
  EXPECT_EQ(stored, Keys());
}

TEST_F(OwedDeletesTest, ABatchDoesNotEndTheDoubtOfAKeyThatHasAnother) {
  owed.Doubt("a", 7, "");
  for (const char* key : {"a", "b", "b"}) owed.Doubt(key, OwedDeletes::kSettledDoubt, "");
  owed.Settle(OwedDeletes::kSettledDoubt);
  owed.BeginBatch(100);
  EXPECT_EQ(owed.DoubtsThatBatchEnds(), std::vector<std::string>{"b"});
}

}  // namespace
}  // namespace carpool
