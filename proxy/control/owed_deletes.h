// What one server is owed: deletes, or a flush in place of them all. Mirrored in the journal.
//
// A key whose write was left on an abandoned connection is also in doubt. It stays so until that
// connection has ended and a delete sent after that has been confirmed.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <set>
#include <string>
#include <unordered_map>
#include <unordered_set>
#include <utility>
#include <vector>

#include "proxy/core/journal.h"

namespace carpool {

class OwedDeletes {
 public:
  // The doubts of an earlier process.
  static constexpr uint64_t kInheritedDoubt = ~uint64_t{0};
  // Those of the keys that the server has refused to delete.
  static constexpr uint64_t kRefusalDoubt = kInheritedDoubt - 1;
  // For a key that is only to be avoided until it has been deleted.
  static constexpr uint64_t kSettledDoubt = kInheritedDoubt - 2;

  // What is being replayed. It is owed again if that fails.
  struct DeleteBatch {
    bool flush = false;
    std::vector<std::string> keys;
    std::vector<std::string> doubted_keys;
  };

  OwedDeletes(std::string server, const std::shared_ptr<Journal>& journal)
      : server_(std::move(server)), journal_(journal) {}

  // Takes an entry that the journal has already.
  void Restore(const Journal::Entry& entry);
  // Writes every entry to the journal again.
  void Rewrite();
  // Takes on what `other` is owed, as well.
  void Inherit(const OwedDeletes& other);
  // Forgets all that is owed.
  void Discard();

  void Owe(const std::string& key);
  void OweFlush();
  // Deletes of whichever keys it has gained in the migration of this history, which is as text.
  void OweSweep(const std::string& history);
  // Those keys have been listed, and are owed one by one.
  void EndSweep();
  // For a server that holds nothing old any more.
  void CancelFlush();
  // While it does, deletes are recorded beside a flush, which cannot be relied on to cover them.
  void set_refuses_flush(bool refuses) { refuses_flush_ = refuses; }
  // `late_writes` is for the journal.
  void Doubt(const std::string& key, uint64_t doubt, std::string late_writes);
  void Settle(uint64_t doubt);

  // One batch at a time, of `max_keys` keys and those whose doubt is settled.
  const DeleteBatch& BeginBatch(size_t max_keys);
  const DeleteBatch& batch() const { return batch_; }
  std::vector<std::string> DoubtsThatBatchEnds() const;
  // With `flush_refused`, only its deletes were confirmed.
  void EndBatch(bool confirmed, bool flush_refused = false);

  // Whether there is anything for a batch to take.
  bool due() const { return flush_ || !keys_.empty() || !settled_.empty(); }
  bool clear() const {
    return !due() && sweeps_.empty() && doubted_.empty() && owed_keys() == 0 && !batch_.flush;
  }
  bool covers(const std::string& key) const {
    return (flush_ && !refuses_flush_) || keys_.contains(key);
  }
  bool owes_flush() const { return flush_; }
  const std::set<std::string>& sweeps() const { return sweeps_; }
  bool refuses_flush() const { return refuses_flush_; }
  size_t doubted_keys() const { return doubted_.size(); }
  bool in_doubt(const std::string& key) const { return doubted_.contains(key); }
  bool has_doubt(uint64_t doubt) const { return doubts_.contains(doubt); }
  size_t owed_keys() const { return keys_.size() + batch_.keys.size(); }
  // Those that no batch has taken, in order.
  std::set<std::string> Keys() const { return {keys_.begin(), keys_.end()}; }
  // The hashes of the keys in doubt, or null.
  std::shared_ptr<const std::unordered_set<uint64_t>> InDoubt();

 private:
  void RecordSweeps();
  void RecordDoubt(const std::string& key);
  void RemoveIfClear(const std::string& key);

  std::string server_;
  const std::shared_ptr<Journal>& journal_;  // a takeover replaces it
  bool flush_ = false;
  bool refuses_flush_ = false;
  std::set<std::string> sweeps_;
  std::unordered_set<std::string> keys_;
  std::map<uint64_t, std::vector<std::string>> doubts_;
  std::vector<std::string> settled_;
  // How often each key stands in `doubts_`, `settled_` and the batch.
  std::unordered_map<std::string, int> doubted_;
  // Those of them that the next process must doubt too, with their Entry::late_writes.
  std::unordered_map<std::string, std::string> written_late_;
  std::shared_ptr<const std::unordered_set<uint64_t>> in_doubt_;  // null when out of date
  DeleteBatch batch_;
};

}  // namespace carpool
