#include "proxy/control/ledger.h"

#include <gtest/gtest.h>

#include <set>

#include "balancer/hash.h"

namespace carpool {
namespace {

using Keys = std::set<std::string>;

class LedgerTest : public testing::Test, Journal {
 protected:
  void Repay(bool confirmed = true) {
    ledger.BeginInstalment(100);
    ledger.EndInstalment(confirmed);
  }

  Keys stored;
  Ledger ledger{"server", *this};

 private:
  void Add(const Entry& entry) override { stored.insert(entry.key); }
  void Remove(const std::string& /*server*/, const std::string& key) override { stored.erase(key); }
};

TEST_F(LedgerTest, ADebtStandsUntilItsDeleteIsConfirmed) {
  ledger.Owe("a");
  Repay(/*confirmed=*/false);
  EXPECT_TRUE(ledger.due());
  EXPECT_EQ(stored, Keys{"a"});
  Repay();
  EXPECT_TRUE(ledger.clear());
  EXPECT_EQ(stored, Keys());
}

TEST_F(LedgerTest, ADeleteAlreadyOnItsWayDoesNotPayANewDebt) {
  ledger.Owe("a");
  ledger.BeginInstalment(100);
  ledger.Owe("a");
  ledger.EndInstalment(/*confirmed=*/true);
  EXPECT_TRUE(ledger.due());
  EXPECT_EQ(stored, Keys{"a"});
}

TEST_F(LedgerTest, AFlushStandsForEveryDelete) {
  ledger.Owe("a");
  ledger.OweFlush();
  ledger.Owe("b");
  EXPECT_EQ(stored, Keys{""});
  EXPECT_TRUE(ledger.BeginInstalment(100).flush);
}

TEST_F(LedgerTest, ADoubtEndsOnlyWithADeleteSentAfterItsConnectionEnded) {
  ledger.Doubt("a", 7);
  ledger.Owe("a");
  ledger.BeginInstalment(100);
  ledger.Settle(7);
  ledger.EndInstalment(/*confirmed=*/true);
  ASSERT_NE(ledger.InDoubt(), nullptr);
  EXPECT_TRUE(ledger.InDoubt()->contains(Hash("a")));
  Repay();
  EXPECT_EQ(ledger.InDoubt(), nullptr);
  EXPECT_EQ(stored, Keys());
}

}  // namespace
}  // namespace carpool
