#include "proxy/control/sqlite_journal.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sqlite3.h>
#include <sys/file.h>
#include <unistd.h>

#include <cerrno>
#include <climits>
#include <filesystem>
#include <fstream>
#include <optional>
#include <utility>

#include "balancer/hash.h"
#include "proxy/runtime/log.h"

namespace carpool {
namespace {

namespace fs = std::filesystem;

constexpr int kFormatVersion = 2;
// For another program's lock, at start and at exit. In between, nothing waits for one.
constexpr int kLockPatienceMilliseconds = 5000;

// A write-ahead log would be quicker, but SQLite drops a damaged one without a word. Nothing is
// synced: the page cache outlives the process, and a sync would stall every write in an outage.
constexpr const char* kSettings = "PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = OFF";
constexpr const char* kSchema =
    "CREATE TABLE debts (server TEXT, key BLOB, in_doubt INTEGER, checksum INTEGER,"
    " late_writes TEXT, PRIMARY KEY (server, key)) WITHOUT ROWID";
// A row with no late writes has the same checksum in both formats.
constexpr const char* kMigrateVersion1 =
    "BEGIN; ALTER TABLE debts ADD late_writes TEXT; PRAGMA user_version = 2; COMMIT";
constexpr const char* kFind =
    "SELECT in_doubt, late_writes FROM debts WHERE server = ?1 AND key = ?2";
constexpr const char* kAdd = "INSERT OR REPLACE INTO debts VALUES (?1, ?2, ?3, ?4, ?5)";
constexpr const char* kRemove = "DELETE FROM debts WHERE server = ?1 AND key = ?2";

struct Closer {
  void operator()(sqlite3* database) const { sqlite3_close(database); }
  void operator()(sqlite3_stmt* statement) const { sqlite3_finalize(statement); }
};
using Statement = std::unique_ptr<sqlite3_stmt, Closer>;

// SQLite checks its structure but not its contents.
int64_t Checksum(const Journal::Entry& entry) {
  const uint64_t hash = Hash(entry.server + (entry.in_doubt ? "\n?" : "\n!") + entry.key);
  return static_cast<int64_t>(
      entry.late_writes.empty() ? hash : CombineHashes(hash, Hash(entry.late_writes)));
}

std::string Column(const Statement& row, int index) {
  const auto* bytes = static_cast<const char*>(sqlite3_column_blob(row.get(), index));
  return bytes == nullptr ? "" : std::string(bytes, sqlite3_column_bytes(row.get(), index));
}

class SqliteJournal final : public Journal {
 public:
  SqliteJournal(const fs::path& folder, int lock)
      : file_(folder / "debts.sqlite"), marker_(folder / "intact"), lock_(lock) {}
  SqliteJournal(const SqliteJournal&) = delete;
  SqliteJournal& operator=(const SqliteJournal&) = delete;
  ~SqliteJournal() override {
    if (in_transaction_) {
      sqlite3_busy_timeout(database_.get(), kLockPatienceMilliseconds);
      Commit();
    }
    Close();
    close(lock_);
  }

  absl::Status Open() {
    std::error_code ignored;
    marked_ = fs::exists(marker_, ignored);
    if (!marked_ && !fs::exists(file_, ignored)) {
      Restart();
      if (Commit()) return absl::OkStatus();
      // No owed delete was ever recorded, so none is lost.
      Close();
      fs::remove(file_, ignored);
      return absl::FailedPreconditionError(fmt::format("cannot create {}", file_.string()));
    }
    const bool connected = Connect(SQLITE_OPEN_READWRITE, kLockPatienceMilliseconds);
    int version = connected ? ReadNumber("PRAGMA user_version") : 0;
    if (version == 1 && Execute(kMigrateVersion1)) version = kFormatVersion;
    if (locked())
      return absl::FailedPreconditionError(file_.string() + " is locked by another program");
    if (version > kFormatVersion) {
      return absl::FailedPreconditionError(
          fmt::format("{} has format {}, and this carpool knows only {}", file_.string(), version,
                      kFormatVersion));
    }
    if (version == kFormatVersion && ReadEntries() && marked_ && PrepareWrites()) {
      sqlite3_busy_timeout(database_.get(), 0);
      return absl::OkStatus();
    }
    LogError(
        fmt::format("{} is damaged or incomplete, so the servers will be flushed", file_.string()));
    contents_.lost = true;
    Restart();
    for (const Entry& entry : contents_.entries) Add(entry);
    return absl::OkStatus();
  }

  Contents Load() override { return std::move(contents_); }

  void Add(const Entry& entry) override {
    if (!Begin()) return;
    const std::optional<Entry> old = Run(find_, entry.server, entry.key);
    const bool may_replace = entry.in_doubt || entry.key.empty();
    if (database_ == nullptr || (old && (!may_replace || *old == entry))) return;
    if (old) ToggleInDigest(*old);
    ToggleInDigest(entry);
    sqlite3_bind_int(add_.get(), 3, entry.in_doubt ? 1 : 0);
    sqlite3_bind_int64(add_.get(), 4, Checksum(entry));
    sqlite3_bind_text(add_.get(), 5, entry.late_writes.c_str(), -1, nullptr);
    Run(add_, entry.server, entry.key);
  }

  void Remove(const std::string& server, const std::string& key) override {
    const std::optional<Entry> old = Begin() ? Run(find_, server, key) : std::nullopt;
    if (!old) return;
    ToggleInDigest(*old);
    Run(remove_, server, key);
  }

  bool Commit() override {
    // The header is written at every commit anyway, so the digest costs no page there.
    if (in_transaction_ &&
        !Execute(fmt::format("PRAGMA application_id = {}; COMMIT", digest_).c_str())) {
      if (locked()) {
        // The transaction stays open, and lets no new reader in.
        Unmark();
        return true;
      }
      Fail();
    }
    in_transaction_ = false;
    if (database_ == nullptr) return false;
    if (!marked_) marked_ = std::ofstream(marker_).good();
    if (!marked_) Fail();
    if (marked_ && std::exchange(reported_, false))
      LogInfo(file_.string() + " can be written again");
    return marked_;
  }

  bool postponed() const override { return in_transaction_; }

  std::string LoadMemberships() override {
    std::ifstream file(file_.parent_path() / "pools", std::ios::binary);
    return {std::istreambuf_iterator<char>(file), {}};
  }

  void SaveMemberships(const std::string& text) override {
    const fs::path path = file_.parent_path() / "pools";
    const fs::path draft = path.string() + ".new";
    std::error_code error;
    if (std::ofstream(draft, std::ios::binary) << text << std::flush) {
      fs::rename(draft, path, error);
      if (!error) return;
    }
    // An old list would move keys that have moved already.
    fs::remove(path, error);
    LogError(
        fmt::format("cannot write {}; a restart will not see a change of servers", path.string()));
  }

  void Restart() override {
    Close();
    Unmark();
    digest_ = 0;
    // Emptied and not removed: with neither file, the folder would pass for a new one.
    std::ofstream(file_, std::ios::trunc).close();
    std::error_code ignored;
    fs::remove(file_.string() + "-journal", ignored);
    const bool made = Connect(SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE) && Execute(kSchema) &&
                      Execute(fmt::format("PRAGMA user_version = {}", kFormatVersion).c_str()) &&
                      PrepareWrites();
    if (!made) Fail();
  }

 private:
  bool locked() const { return sqlite3_errcode(database_.get()) == SQLITE_BUSY; }

  bool Connect(int flags, int lock_patience_milliseconds = 0) {
    sqlite3* database = nullptr;
    const int result = sqlite3_open_v2(file_.c_str(), &database, flags, nullptr);
    database_.reset(database);
    sqlite3_busy_timeout(database, lock_patience_milliseconds);
    return result == SQLITE_OK && Execute(kSettings);
  }

  void Close() {
    find_.reset();
    add_.reset();
    remove_.reset();
    database_.reset();
    in_transaction_ = false;
  }

  bool Execute(const char* sql) {
    return sqlite3_exec(database_.get(), sql, nullptr, nullptr, nullptr) == SQLITE_OK;
  }

  Statement Prepare(const char* sql) {
    sqlite3_stmt* statement = nullptr;
    sqlite3_prepare_v2(database_.get(), sql, -1, &statement, nullptr);
    return Statement(statement);
  }

  bool PrepareWrites() {
    find_ = Prepare(kFind);
    add_ = Prepare(kAdd);
    remove_ = Prepare(kRemove);
    return find_ != nullptr && add_ != nullptr && remove_ != nullptr;
  }

  int ReadNumber(const char* sql) {
    const Statement row = Prepare(sql);
    return sqlite3_step(row.get()) == SQLITE_ROW ? sqlite3_column_int(row.get(), 0) : 0;
  }

  bool ReadEntries() {
    const Statement check = Prepare("PRAGMA integrity_check");
    if (sqlite3_step(check.get()) != SQLITE_ROW || Column(check, 0) != "ok") return false;
    const Statement row = Prepare("SELECT server, key, in_doubt, checksum, late_writes FROM debts");
    int result = sqlite3_step(row.get());
    for (; result == SQLITE_ROW; result = sqlite3_step(row.get())) {
      Entry entry{Column(row, 0), Column(row, 1), sqlite3_column_int(row.get(), 2) != 0,
                  Column(row, 4)};
      if (sqlite3_column_int64(row.get(), 3) != Checksum(entry)) return false;
      ToggleInDigest(entry);
      contents_.entries.push_back(std::move(entry));
    }
    return result == SQLITE_DONE && digest_ == ReadNumber("PRAGMA application_id");
  }

  void ToggleInDigest(const Entry& entry) {
    digest_ ^= static_cast<int>(Checksum(entry) & INT_MAX);
  }

  bool Begin() {
    if (database_ != nullptr && !std::exchange(in_transaction_, true) && !Execute("BEGIN")) Fail();
    return database_ != nullptr;
  }

  // Returns the entry that the statement finds, if any.
  std::optional<Entry> Run(const Statement& statement, const std::string& server,
                           const std::string& key) {
    sqlite3_bind_text64(statement.get(), 1, server.data(), server.size(), nullptr, SQLITE_UTF8);
    sqlite3_bind_blob64(statement.get(), 2, key.data(), key.size(), nullptr);
    const int result = sqlite3_step(statement.get());
    std::optional<Entry> found;
    if (result == SQLITE_ROW)
      found = {server, key, sqlite3_column_int(statement.get(), 0) != 0, Column(statement, 1)};
    if (result == SQLITE_ROW || result == SQLITE_DONE) {
      sqlite3_reset(statement.get());
    } else {
      Fail();
    }
    return found;
  }

  // Removing a file needs no free space, so even a full disk can record that it is full.
  void Unmark() {
    std::error_code ignored;
    fs::remove(marker_, ignored);
    marked_ = false;
  }

  void Fail() {
    if (!std::exchange(reported_, true)) {
      LogError(
          fmt::format("cannot write {}: {}; a restart before it recovers will flush the servers",
                      file_.string(), sqlite3_errmsg(database_.get())));
    }
    Unmark();
    Close();
  }

  fs::path file_;
  fs::path marker_;  // exists while the file holds every owed delete
  int lock_;
  Contents contents_;
  std::unique_ptr<sqlite3, Closer> database_;  // null after a failure
  Statement find_;
  Statement add_;
  Statement remove_;
  // The rows' checksums, XORed. It shows a row that is missing, as on a page whose write was lost.
  int digest_ = 0;
  bool marked_ = false;
  bool in_transaction_ = false;
  bool reported_ = false;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Journal>> OpenSqliteJournal(const std::string& folder) {
  std::error_code error;
  fs::create_directories(folder, error);
  const int lock = open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  if (lock < 0)
    return absl::ErrnoToStatus(error ? error.value() : errno, "cannot use state_dir " + folder);
  auto journal = std::make_unique<SqliteJournal>(folder, lock);
  if (flock(lock, LOCK_EX | LOCK_NB) != 0) {
    return absl::AlreadyExistsError("state_dir " + folder + " is in use by another carpool");
  }
  if (absl::Status status = journal->Open(); !status.ok()) return status;
  return journal;
}

}  // namespace carpool
