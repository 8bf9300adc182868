#include "batching/coalescer.h"

#include <gtest/gtest.h>

#include <deque>
#include <string>

namespace carpool {
namespace {

using enum Command;

class CoalescerTest : public testing::Test {
 protected:
  // All keys have one hash, so that only comparing them can tell them apart.
  bool Add(Command command, const std::string& key = "") {
    return coalescer_.Add(requests_.emplace_back(
        QueuedRequest{.request = {.command = command, .key = keys_.emplace_back(key)}}));
  }

  // The next request, with a + for each get that was collapsed into a key.
  std::string Take(int max_keys = 1000) {
    RequestQueue sent;
    const Coalescer::Batch batch = coalescer_.Take(max_keys, sent);
    std::string text(Name(batch.with_cas ? kGets : batch.first->request.command));
    while (!sent.empty()) {
      const QueuedRequest& queued = sent.Pop();
      text.append(" ").append(queued.request.key);
      for (const QueuedRequest* twin = queued.twin; twin != nullptr; twin = twin->twin) text += '+';
    }
    return text;
  }

  std::string TakeAll() {
    std::string text;
    while (!coalescer_.empty()) text += Take() + "|";
    return text;
  }

 private:
  std::deque<std::string> keys_;
  std::deque<QueuedRequest> requests_;
  Coalescer coalescer_;
};

TEST_F(CoalescerTest, EqualKeysCollapse) {
  EXPECT_FALSE(Add(kGet, "a"));
  EXPECT_FALSE(Add(kGet, "b"));
  EXPECT_TRUE(Add(kGet, "a"));
  EXPECT_EQ(TakeAll(), "get a+ b|");
}

TEST_F(CoalescerTest, OneGetsMakesTheBatchAGets) {
  Add(kGet, "a");
  Add(kGets, "a");
  EXPECT_EQ(TakeAll(), "gets a+|");
}

TEST_F(CoalescerTest, AWriteToAnotherKeyDoesNotCutTheBatch) {
  Add(kGet, "a");
  Add(kSet, "x");
  Add(kGet, "b");
  EXPECT_EQ(TakeAll(), "get a b|set x|");
}

TEST_F(CoalescerTest, AGetNeverPassesAWriteToItsKey) {
  Add(kGet, "a");
  Add(kSet, "a");
  Add(kGet, "a");
  Add(kDelete, "b");
  Add(kGet, "b");
  EXPECT_EQ(TakeAll(), "get a|set a|get a|delete b|get b|");
}

TEST_F(CoalescerTest, NoGetPassesAFlush) {
  Add(kGet, "a");
  Add(kFlushAll);
  Add(kGet, "b");
  EXPECT_EQ(TakeAll(), "get a|flush_all |get b|");
}

TEST_F(CoalescerTest, AGetNeverJoinsAKeyThatWasSent) {
  Add(kGet, "a");
  Add(kGet, "b");
  EXPECT_EQ(Take(/*max_keys=*/1), "get a");
  EXPECT_FALSE(Add(kGet, "a"));
  EXPECT_EQ(TakeAll(), "get b|get a|");
}

TEST_F(CoalescerTest, ABatchIsBoundedInKeys) {
  for (int i = 0; i <= Coalescer::kMaxBatchKeys; ++i) Add(kGet, std::to_string(i));
  Take();
  EXPECT_EQ(TakeAll(), "get 256|");
}

TEST_F(CoalescerTest, ABatchIsBoundedInBytes) {
  for (int i = 100; i < 200; ++i) Add(kGet, std::string(247, 'k') + std::to_string(i));
  EXPECT_NEAR(Take().size(), Coalescer::kMaxBatchBytes - kMaxKeyBytes, kMaxKeyBytes);
}

}  // namespace
}  // namespace carpool
