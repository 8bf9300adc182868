#include <gtest/gtest.h>

#include <string>
#include <vector>

#include "proxy/runtime/spool.h"
#include "tools/replicator/peers/wire.h"
#include "tools/replicator/store/backlog.h"
#include "tools/replicator/store/version_index.h"

namespace carpool::replicator {
namespace {

constexpr Version kSecond = kVersionsPerSecond;
constexpr Version kStart = 1000 * kSecond;

// Items with a cas value under 100 were there before it.
VersionIndex Started() {
  VersionIndex versions(1000);
  versions.cas_clock().OnCheckpoint(100, kStart, kStart);
  return versions;
}

TEST(VersionTable, ForgetsTheKeyThatWasPutLongestAgo) {
  VersionTable table(8);
  for (int key = 0; key < 8; ++key) table.Put(std::to_string(key), 10 - key, 0, false);
  table.Put("0", 20, 0, false);
  table.Put("new", 1, 0, false);
  EXPECT_EQ(table.Find("1"), nullptr);
  for (const char* key : {"0", "2", "7", "new"}) EXPECT_NE(table.Find(key), nullptr) << key;
}

TEST(VersionIndex, AReportedStoreKeepsItsExactTime) {
  VersionIndex versions = Started();
  versions.OnChange("k", kStart + 5);
  EXPECT_EQ(versions.VersionOf("k", 101, kStart + kSecond), kStart + 5);
  EXPECT_EQ(versions.VersionOf("k", 101, kStart + 9 * kSecond), kStart + 5);
  EXPECT_GT(versions.VersionOf("k", 102, kStart + 9 * kSecond), kStart + 5);
}

TEST(VersionIndex, AnUnreportedStoreIsDatedByTheCheckpointsAroundIt) {
  VersionIndex versions = Started();
  versions.cas_clock().OnCheckpoint(200, kStart + kSecond, kStart + kSecond);
  versions.OnChange("other", kStart + kSecond + 1);
  versions.cas_clock().OnCheckpoint(300, kStart + 2 * kSecond, kStart + 2 * kSecond);
  const Version now = kStart + 50 * kSecond;
  EXPECT_EQ(versions.VersionOf("while silent", 150, now), kStart);
  EXPECT_EQ(versions.VersionOf("in a burst", 250, now), kStart + 2 * kSecond);
}

TEST(VersionIndex, AForgottenStoreIsNotDatedEarlyBecauseItsLineWasLate) {
  VersionIndex versions = Started();
  versions.cas_clock().OnCheckpoint(200, kStart + kSecond, kStart + kSecond);
  versions.cas_clock().OnActivity(kStart + 5);
  EXPECT_GE(versions.VersionOf("k", 150, kStart + 2 * kSecond), kStart + 5);
}

TEST(VersionIndex, AStoreThatIsReadBeforeItsLineStillGetsItsExactTime) {
  VersionIndex versions = Started();
  versions.OnChange("k", kStart + 5);
  versions.cas_clock().OnCheckpoint(200, kStart + 10, kStart + 10);
  versions.OnChange("other", kStart + 15);
  EXPECT_LE(versions.VersionOf("k", 202, kStart + 90, /*settled=*/false), kStart + 20);
  EXPECT_EQ(versions.OnChange("k", kStart + 20), kStart + 20);
}

TEST(VersionIndex, ForgottenCopiesAndInheritedItemsHaveNoVersion) {
  VersionIndex versions = Started();
  versions.cas_clock().OnOwnStore(101);
  EXPECT_EQ(versions.VersionOf("copy", 101, kStart), kUnknownVersion);
  EXPECT_EQ(versions.VersionOf("inherited", 99, kStart), kUnknownVersion);
}

TEST(VersionIndex, AChangeWhoseLineOvertookTheAnswerToACopyStaysAhead) {
  VersionIndex versions = Started();
  versions.OnChange("k", kStart + 5);
  versions.OnCopy("k", kStart + 9, 101, /*replaced=*/kUnknownVersion);
  EXPECT_GT(versions.VersionOf("k", 102, kStart + 20), kStart + 9);
}

TEST(VersionIndex, AnInheritedItemLosesToMissedChangesUnlessItWasSurelyStoredLater) {
  VersionIndex versions = Started();
  const Version missed_since = kStart - 60 * kSecond;
  EXPECT_EQ(versions.DateInherited({.idle_seconds = 10, .hit_before = 1}, missed_since, kStart),
            missed_since);
  EXPECT_EQ(versions.DateInherited({.idle_seconds = 10}, missed_since, kStart),
            kStart - 11 * kSecond);
  EXPECT_EQ(versions.DateInherited({.idle_seconds = 10, .hit_before = 1}, UINT64_MAX, kStart),
            kStart - 9 * kSecond);
  versions.set_server_start(kStart - 30 * kSecond);
  EXPECT_EQ(versions.DateInherited({.idle_seconds = 10, .hit_before = 1}, missed_since, kStart),
            kStart - 30 * kSecond);
}

TEST(CasClock, KnowsWhetherAllStoresWereItsOwnAndForgetsTheOldest) {
  CasClock cas_clock;
  cas_clock.OnCheckpoint(100, kStart, kStart);
  for (uint64_t cas = 102; cas < 300; ++cas) cas_clock.OnOwnStore(cas);
  cas_clock.OnCheckpoint(300, kStart, kStart);
  EXPECT_TRUE(cas_clock.OthersStoredSince(100));
  EXPECT_FALSE(cas_clock.OthersStoredSince(101));

  constexpr uint64_t kFar = uint64_t{1} << 40;
  cas_clock.OnOwnStore(kFar);
  EXPECT_TRUE(cas_clock.IsOwn(kFar));
  EXPECT_FALSE(cas_clock.IsOwn(kFar - 1));
  EXPECT_FALSE(cas_clock.Covers(200));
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
