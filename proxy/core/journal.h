// Where owed deletes are kept for the next process. This one keeps nothing; SQLite's does.
#pragma once

#include <string>
#include <vector>

namespace carpool {

class Journal {
 public:
  struct Entry {
    std::string server;
    std::string key;        // empty for a flush
    bool in_doubt = false;  // a write of it may still land
    // Then what LateWrites knows of them; empty if nothing. Without a key, the sweeps that will do
    // in place of the flush.
    std::string late_writes;

    bool operator==(const Entry&) const = default;
  };

  struct Contents {
    std::vector<Entry> entries;
    bool lost = false;  // there were, or may have been, others
  };

  virtual ~Journal() = default;

  // What the last process left. Call it once, first.
  virtual Contents Load() { return {}; }

  // These take effect together, at the next Commit(). An entry in doubt stays so until removed,
  // with its latest `late_writes`. One without a key replaces the last.
  virtual void Add(const Entry& /*entry*/) {}
  virtual void Remove(const std::string& /*server*/, const std::string& /*key*/) {}

  // Returns false if the journal has failed, now or earlier. The next process then finds it lost,
  // unless Restart() is followed by every entry and a commit that succeeds.
  virtual bool Commit() { return true; }
  // Whether the last Commit() met a reader, and is to be called again soon. A process that is
  // killed before then leaves the journal lost.
  virtual bool postponed() const { return false; }
  virtual void Restart() {}

  // The pools' lists of servers, so that the next process can tell what has changed.
  virtual std::string LoadMemberships() { return ""; }
  virtual void SaveMemberships(const std::string& /*text*/) {}
  // Only a process that follows at once has any use for these.
  virtual void PassOnEjections(const std::string& /*record*/) {}
};

}  // namespace carpool
