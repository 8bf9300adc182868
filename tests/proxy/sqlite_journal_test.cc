#include "proxy/control/sqlite_journal.h"

#include <gtest/gtest.h>
#include <sqlite3.h>

#include <cstdlib>

namespace carpool {
namespace {

// What is found after `sql` has changed the file, and left its structure sound.
Journal::Contents LoadAfter(const char* sql) {
  std::string folder = testing::TempDir() + "journal-XXXXXX";
  EXPECT_NE(mkdtemp(folder.data()), nullptr);
  std::unique_ptr<Journal> journal = OpenSqliteJournal(folder).value();
  journal->Add({"server", "a"});
  journal->Add({"server", "a", /*in_doubt=*/true});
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
  return OpenSqliteJournal(folder).value()->Load();
}

TEST(SqliteJournal, KeepsDebtsAndDoubtsUntilTheyAreRemoved) {
  const Journal::Contents contents = LoadAfter("");
  EXPECT_FALSE(contents.lost);
  ASSERT_EQ(contents.entries.size(), 2U);
  EXPECT_TRUE(contents.entries[0].in_doubt);
  EXPECT_FALSE(contents.entries[1].in_doubt);
}

TEST(SqliteJournal, NoticesAMissingDebt) {
  EXPECT_TRUE(LoadAfter("DELETE FROM debts WHERE in_doubt = 0").lost);
}

TEST(SqliteJournal, NoticesAMissingDoubt) {
  EXPECT_TRUE(LoadAfter("UPDATE debts SET in_doubt = 0").lost);
}

}  // namespace
}  // namespace carpool
