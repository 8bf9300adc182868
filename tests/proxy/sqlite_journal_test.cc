#include "proxy/control/sqlite_journal.h"

#include <gtest/gtest.h>
#include <sqlite3.h>

#include <cstdlib>

namespace carpool {
namespace {

// One whose file `sql` has changed, and left its structure sound.
std::string FolderAfter(const char* sql, const char* late_writes) {
  std::string folder = testing::TempDir() + "journal-XXXXXX";
  EXPECT_NE(mkdtemp(folder.data()), nullptr);
  std::unique_ptr<Journal> journal = OpenSqliteJournal(folder).value();
  journal->Add({"server", "a"});
  journal->Add({"server", "a", /*in_doubt=*/true, "1 first"});
  journal->Add({"server", "a", /*in_doubt=*/true, late_writes});
  journal->Add({"server", "a"});
  journal->Add({"server", "b"});
  journal->Add({"server", "repaid", /*in_doubt=*/true});
  journal->Remove("server", "repaid");
  journal->Remove("server", "never owed");
  EXPECT_TRUE(journal->Commit());
  journal.reset();

  sqlite3* database = nullptr;
  sqlite3_open((folder + "/debts.sqlite").c_str(), &database);
  EXPECT_EQ(sqlite3_exec(database, sql, nullptr, nullptr, nullptr), SQLITE_OK);
  sqlite3_close(database);
  return folder;
}

Journal::Contents LoadAfter(const char* sql) {
  return OpenSqliteJournal(FolderAfter(sql, "1 first second")).value()->Load();
}

TEST(SqliteJournal, KeepsDebtsAndDoubtsUntilTheyAreRemoved) {
  const Journal::Contents contents = LoadAfter("");
  EXPECT_FALSE(contents.lost);
  ASSERT_EQ(contents.entries.size(), 2U);
  EXPECT_TRUE(contents.entries[0].in_doubt);
  EXPECT_EQ(contents.entries[0].late_writes, "1 first second");
  EXPECT_FALSE(contents.entries[1].in_doubt);
}

TEST(SqliteJournal, NoticesAMissingDebt) {
  EXPECT_TRUE(LoadAfter("DELETE FROM debts WHERE in_doubt = 0").lost);
}

TEST(SqliteJournal, NoticesAMissingDoubt) {
  EXPECT_TRUE(LoadAfter("UPDATE debts SET in_doubt = 0").lost);
}

TEST(SqliteJournal, NoticesAMissingLateWrite) {
  EXPECT_TRUE(LoadAfter("UPDATE debts SET late_writes = '1 first' WHERE in_doubt").lost);
}

TEST(SqliteJournal, MigratesVersion1) {
  const std::string folder =
      FolderAfter("ALTER TABLE debts DROP late_writes; PRAGMA user_version = 1", "");
  std::vector<Journal::Entry> entries = {{"server", "a", /*in_doubt=*/true}, {"server", "b"}};
  for (const char* key : {"x", "y"}) {
    const std::unique_ptr<Journal> journal = OpenSqliteJournal(folder).value();
    const Journal::Contents contents = journal->Load();
    EXPECT_FALSE(contents.lost);
    EXPECT_EQ(contents.entries, entries);
    journal->Add(entries.emplace_back(Journal::Entry{"server", key, true, "1 mark"}));
    EXPECT_TRUE(journal->Commit());
  }
}

}  // namespace
}  // namespace carpool
