// The target `journal`. Its input is a list of injuries to a file of stored owed deletes, which
// must then load whole or load as lost.
#include <unistd.h>

#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <set>
#include <sstream>

#include "proxy/control/sqlite_journal.h"
#include "proxy/runtime/check.h"
#include "proxy/runtime/log.h"
#include "tests/fuzz/target.h"

namespace carpool::fuzz {
namespace {

using std::string_literals::operator""s;
using Debts = std::set<std::string>;

constexpr size_t kPageBytes = 4096;
constexpr size_t kInjuryBytes = 4;

Debts DebtsOf(const Journal::Contents& contents) {
  Debts debts;
  for (const auto& [server, key, in_doubt, late_writes] : contents.entries) {
    std::string debt = late_writes + (in_doubt ? "? " : "! ");
    debts.insert(debt.append(server).append(" ").append(key));
  }
  return debts;
}

// A state folder, and what its database held after each of two commits.
struct StateFolder {
  StateFolder() {
    RedirectLog([](std::string_view /*line*/) {});
    Check(mkdtemp(folder.data()) != nullptr);
    const std::unique_ptr<Journal> journal = OpenSqliteJournal(folder).value();
    Journal::Contents written;
    for (int i = 0; i < 40; ++i) {
      // Enough for several pages.
      written.entries.push_back({"cache" + std::to_string(i % 2) + ":11211",
                                 std::string(i * 6, static_cast<char>('0' + i)), i % 3 == 0,
                                 i % 6 == 0 ? "1700000000 mark" : ""});
      if (i % 10 != 9) journal->Add(written.entries.back());
    }
    journal->Add({"repaid:11211", "key"});
    Check(journal->Commit());
    older_bytes = Read();
    for (const Journal::Entry& entry : written.entries) journal->Add(entry);
    journal->Remove("repaid:11211", "key");
    Check(journal->Commit());
    bytes = Read();
    debts = DebtsOf(written);
  }
  ~StateFolder() {
    std::error_code ignored;
    std::filesystem::remove_all(folder, ignored);
  }

  std::string Read() const {
    return (std::ostringstream() << std::ifstream(folder + "/debts.sqlite").rdbuf()).str();
  }

  void Write(const std::string& database) const {
    std::ofstream(folder + "/debts.sqlite") << database;
    std::ofstream(folder + "/intact").close();
  }

  std::string folder = std::filesystem::temp_directory_path() / "carpool-fuzz-XXXXXX";
  std::string older_bytes;
  std::string bytes;
  Debts debts;
};

// Any other kind flips one bit.
enum Injury : uint8_t { kCutShort, kZeros, kMisplacedPage, kLostWrite, kWrongByte };

// An injury is a kind, two bytes of place, and an amount.
void Injure(std::string& bytes, std::string_view injury, const std::string& older_bytes) {
  const auto number = [&](size_t i) -> size_t { return static_cast<uint8_t>(injury[i]); };
  const size_t place = (number(1) << 8 | number(2)) % bytes.size();
  const size_t page = place / kPageBytes * kPageBytes;
  const auto overwrite = [&](size_t at, std::string_view with) {
    with.copy(bytes.data() + at, bytes.size() - at);
  };
  switch (number(0) % 16) {
    case kCutShort: bytes.resize(place); break;
    case kZeros: overwrite(place, std::string(number(3), '\0')); break;
    case kMisplacedPage:
      overwrite(page, bytes.substr(number(3) * kPageBytes % bytes.size(), kPageBytes));
      break;
    case kLostWrite:
      // Never of the first page: nothing can tell that all of a file is old.
      if (page == 0 || page >= older_bytes.size()) break;
      overwrite(page, older_bytes.substr(page, kPageBytes));
      break;
    case kWrongByte: bytes[place] = static_cast<char>(bytes[place] ^ injury[3]); break;
    default: bytes[place] = static_cast<char>(bytes[place] ^ 1 << number(3) % 8);
  }
}

void FuzzJournal(std::string_view input) {
  static const StateFolder archive;
  std::string bytes = archive.bytes;
  // Many injuries would only hide each other.
  for (input = input.substr(0, 6 * kInjuryBytes); input.size() >= kInjuryBytes && !bytes.empty();
       input.remove_prefix(kInjuryBytes)) {
    Injure(bytes, input, archive.older_bytes);
  }
  archive.Write(bytes);
  auto journal = OpenSqliteJournal(archive.folder);
  if (!journal.ok()) {
    // Damage to the format's number looks like a newer format.
    constexpr size_t kUserVersionAt = 60;
    return Check(bytes.substr(kUserVersionAt, 4) != archive.bytes.substr(kUserVersionAt, 4));
  }
  const Journal::Contents contents = (*journal)->Load();
  Debts debts = DebtsOf(contents);
  Check(contents.lost ? bytes != archive.bytes : debts == archive.debts);

  // It works from here on, or says that it does not.
  (*journal)->Add({"new:11211", "key"});
  debts.insert("! new:11211 key");
  const bool committed = (*journal)->Commit();
  Check(committed || !contents.lost);
  journal->reset();
  const Journal::Contents next = OpenSqliteJournal(archive.folder).value()->Load();
  Check(next.lost ? !contents.lost && bytes != archive.bytes : committed && DebtsOf(next) == debts);
}

const bool kJournalTarget = Register(
    "journal",
    {FuzzJournal,
     {"\0\x30\0\0"s, "\1\x2f\0\x10\2\x20\0\3"s, "\3\x73\x53\0"s, "\4\x20\4\1"s, "\5\x2f\xff\0"s}});

}  // namespace
}  // namespace carpool::fuzz
