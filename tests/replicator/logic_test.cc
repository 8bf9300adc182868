#include <gtest/gtest.h>

#include <string>
#include <vector>

#include "tools/replicator/backlog.h"
#include "tools/replicator/history.h"
#include "tools/replicator/spool.h"
#include "tools/replicator/wire.h"

namespace carpool::replicator {
namespace {

constexpr Version kSecond = kVersionsPerSecond;
constexpr Version kStart = 1000 * kSecond;

// Items with a cas value under 100 were there before it.
History Started() {
  History history(1000);
  history.timeline().OnCheckpoint(100, kStart, kStart);
  return history;
}

TEST(VersionTable, ForgetsTheKeyThatWasPutLongestAgo) {
  VersionTable table(8);
  for (int key = 0; key < 8; ++key) table.Put(std::to_string(key), 10 - key, 0, false);
  table.Put("0", 20, 0, false);
  table.Put("new", 1, 0, false);
  EXPECT_EQ(table.Find("1"), nullptr);
  for (const char* key : {"0", "2", "7", "new"}) EXPECT_NE(table.Find(key), nullptr) << key;
}

TEST(History, AReportedStoreKeepsItsExactTime) {
  History history = Started();
  history.OnChange("k", kStart + 5);
  EXPECT_EQ(history.VersionOf("k", 101, kStart + kSecond), kStart + 5);
  EXPECT_EQ(history.VersionOf("k", 101, kStart + 9 * kSecond), kStart + 5);
  EXPECT_GT(history.VersionOf("k", 102, kStart + 9 * kSecond), kStart + 5);
}

TEST(History, AnUnreportedStoreIsDatedByTheCheckpointsAroundIt) {
  History history = Started();
  history.timeline().OnCheckpoint(200, kStart + kSecond, kStart + kSecond);
  history.OnChange("other", kStart + kSecond + 1);
  history.timeline().OnCheckpoint(300, kStart + 2 * kSecond, kStart + 2 * kSecond);
  const Version now = kStart + 50 * kSecond;
  EXPECT_EQ(history.VersionOf("while silent", 150, now), kStart);
  EXPECT_EQ(history.VersionOf("in a burst", 250, now), kStart + 2 * kSecond);
}

TEST(History, AForgottenStoreIsNotDatedEarlyBecauseItsLineWasLate) {
  History history = Started();
  history.timeline().OnCheckpoint(200, kStart + kSecond, kStart + kSecond);
  history.timeline().OnActivity(kStart + 5);
  EXPECT_GE(history.VersionOf("k", 150, kStart + 2 * kSecond), kStart + 5);
}

TEST(History, AStoreThatIsReadBeforeItsLineStillGetsItsExactTime) {
  History history = Started();
  history.OnChange("k", kStart + 5);
  history.timeline().OnCheckpoint(200, kStart + 10, kStart + 10);
  history.OnChange("other", kStart + 15);
  EXPECT_LE(history.VersionOf("k", 202, kStart + 90, /*settled=*/false), kStart + 20);
  EXPECT_EQ(history.OnChange("k", kStart + 20), kStart + 20);
}

TEST(History, ForgottenCopiesAndInheritedItemsHaveNoVersion) {
  History history = Started();
  history.timeline().OnOwnStore(101);
  EXPECT_EQ(history.VersionOf("copy", 101, kStart), kUnknownVersion);
  EXPECT_EQ(history.VersionOf("inherited", 99, kStart), kUnknownVersion);
}

TEST(History, AChangeWhoseLineOvertookTheAnswerToACopyStaysAhead) {
  History history = Started();
  history.OnChange("k", kStart + 5);
  history.OnCopy("k", kStart + 9, 101, /*replaced=*/kUnknownVersion);
  EXPECT_GT(history.VersionOf("k", 102, kStart + 20), kStart + 9);
}

TEST(History, AnInheritedItemLosesToMissedChangesUnlessItWasSurelyStoredLater) {
  History history = Started();
  const Version missed_since = kStart - 60 * kSecond;
  EXPECT_EQ(history.DateInherited({.idle_seconds = 10, .hit_before = 1}, missed_since, kStart),
            missed_since);
  EXPECT_EQ(history.DateInherited({.idle_seconds = 10}, missed_since, kStart),
            kStart - 11 * kSecond);
  EXPECT_EQ(history.DateInherited({.idle_seconds = 10, .hit_before = 1}, UINT64_MAX, kStart),
            kStart - 9 * kSecond);
  history.set_server_start(kStart - 30 * kSecond);
  EXPECT_EQ(history.DateInherited({.idle_seconds = 10, .hit_before = 1}, missed_since, kStart),
            kStart - 30 * kSecond);
}

TEST(Timeline, KnowsWhetherAllStoresWereItsOwnAndForgetsTheOldest) {
  Timeline timeline;
  timeline.OnCheckpoint(100, kStart, kStart);
  for (uint64_t cas = 102; cas < 300; ++cas) timeline.OnOwnStore(cas);
  timeline.OnCheckpoint(300, kStart, kStart);
  EXPECT_TRUE(timeline.OthersStoredSince(100));
  EXPECT_FALSE(timeline.OthersStoredSince(101));

  constexpr uint64_t kFar = uint64_t{1} << 40;
  timeline.OnOwnStore(kFar);
  EXPECT_TRUE(timeline.IsOwn(kFar));
  EXPECT_FALSE(timeline.IsOwn(kFar - 1));
  EXPECT_FALSE(timeline.Covers(200));
}

TEST(Backlog, MergesChangesOfAKeyAndKeepsItsPlace) {
  Backlog backlog;
  backlog.Add({.key = "a", .since = 1, .version = 1});
  backlog.Add({.key = "b", .since = 2, .version = 2});
  backlog.Add({.key = "a", .since = 3, .version = 3, .deleted = true});
  ASSERT_EQ(backlog.size(), 2);
  const Owed first = backlog.Pop();
  EXPECT_EQ(first.key, "a");
  EXPECT_EQ(first.since, 1);
  EXPECT_EQ(first.version, 3);
  EXPECT_TRUE(first.deleted);
}

TEST(Spool, KeepsOrderAcrossMemoryAndFile) {
  Spool spool(/*max_memory_bytes=*/8);
  const std::vector<std::string> chunks = {"first", "spilt", "fit", "spilt too"};
  for (const std::string& chunk : chunks) ASSERT_EQ(spool.Push(chunk), 0);
  std::vector<std::string> popped;
  while (!spool.empty()) ASSERT_EQ(spool.Pop(popped.emplace_back()), 0);
  EXPECT_EQ(popped, chunks);
}

TEST(Wire, AnItemComesBackWholeOrNotAtAll) {
  std::string bytes;
  PackItem(bytes, {.key = "a b", .value = "v", .version = kStart, .flags = ~0U, .offered = true});
  std::vector<Item> items;
  for (size_t size = 1; size < bytes.size(); ++size) {
    EXPECT_FALSE(UnpackItems(std::string_view(bytes).substr(0, size), items));
  }
  ASSERT_TRUE(UnpackItems(bytes, items));
  ASSERT_EQ(items.size(), 1);
  const Item& item = items[0];
  EXPECT_TRUE(item.key == "a b" && item.value == "v" && item.version == kStart &&
              item.flags == ~0U && item.ttl == -1 && item.offered && !item.deleted);
}

}  // namespace
}  // namespace carpool::replicator
