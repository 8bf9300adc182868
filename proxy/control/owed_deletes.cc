#include "proxy/control/owed_deletes.h"

#include <absl/strings/str_join.h>
#include <absl/strings/str_split.h>

#include "balancer/hash.h"

namespace carpool {
namespace {

// In the journal. If a pool's name has one, the history is unreadable and the server is flushed.
constexpr char kBetweenSweeps = '\f';

}  // namespace

void OwedDeletes::Restore(const Journal::Entry& entry) {
  if (entry.key.empty()) {
    flush_ |= entry.late_writes.empty();
    sweeps_.merge(std::set<std::string>(absl::StrSplit(entry.late_writes, kBetweenSweeps)));
    if (flush_) sweeps_.clear();
    return;
  }
  keys_.insert(entry.key);
  if (!entry.in_doubt) return;
  doubts_[kInheritedDoubt].push_back(entry.key);
  ++doubted_[entry.key];
  written_late_[entry.key] = entry.late_writes;
  in_doubt_.reset();
}

void OwedDeletes::Rewrite() {
  if (!sweeps_.empty()) RecordSweeps();
  if (flush_ || batch_.flush) journal_->Add({server_, ""});
  for (const std::string& key : keys_) journal_->Add({server_, key});
  for (const std::string& key : batch_.keys) journal_->Add({server_, key});
  for (const auto& [key, count] : doubted_) RecordDoubt(key);
}

void OwedDeletes::Inherit(const OwedDeletes& other) {
  if (other.flush_) OweFlush();
  for (const std::string& key : other.keys_) Owe(key);
}

void OwedDeletes::Discard() {
  if (!sweeps_.empty()) OweFlush();
  EndBatch(/*confirmed=*/false);
  while (!doubts_.empty()) Settle(doubts_.begin()->first);
  BeginBatch(keys_.size());
  EndBatch(/*confirmed=*/true);
}

void OwedDeletes::Owe(const std::string& key) {
  if (!covers(key) && keys_.insert(key).second) journal_->Add({server_, key});
}

void OwedDeletes::OweFlush() {
  flush_ = true;
  sweeps_.clear();
  journal_->Add({server_, ""});
  for (const std::string& key : std::exchange(keys_, {})) RemoveIfClear(key);
}

void OwedDeletes::OweSweep(const std::string& history) {
  if (flush_) return;
  sweeps_.insert(history);
  RecordSweeps();
}

void OwedDeletes::RecordSweeps() {
  journal_->Add({.server = server_, .late_writes = absl::StrJoin(sweeps_, {&kBetweenSweeps, 1})});
}

void OwedDeletes::EndSweep() {
  sweeps_.clear();
  if (!flush_) CancelFlush();
}

void OwedDeletes::CancelFlush() {
  flush_ = false;
  journal_->Remove(server_, "");
}

void OwedDeletes::Doubt(const std::string& key, uint64_t doubt, std::string late_writes) {
  doubts_[doubt].push_back(key);
  ++doubted_[key];
  in_doubt_.reset();
  if (doubt != kSettledDoubt) written_late_[key] = std::move(late_writes);
  RecordDoubt(key);
}

void OwedDeletes::RecordDoubt(const std::string& key) {
  const auto late = written_late_.find(key);
  if (late == written_late_.end()) return journal_->Add({server_, key});
  journal_->Add({server_, key, /*in_doubt=*/true, late->second});
}

void OwedDeletes::Settle(uint64_t doubt) {
  const auto ended = doubts_.extract(doubt);
  if (ended) settled_.insert(settled_.end(), ended.mapped().begin(), ended.mapped().end());
}

const OwedDeletes::DeleteBatch& OwedDeletes::BeginBatch(size_t max_keys) {
  batch_ = {.flush = std::exchange(flush_, false), .doubted_keys = std::exchange(settled_, {})};
  while (!keys_.empty() && batch_.keys.size() < max_keys) {
    batch_.keys.push_back(std::move(keys_.extract(keys_.begin()).value()));
  }
  return batch_;
}

void OwedDeletes::EndBatch(bool confirmed, bool flush_refused) {
  const DeleteBatch ended = std::exchange(batch_, {});
  if (!confirmed) {
    keys_.insert(ended.keys.begin(), ended.keys.end());
    settled_.insert(settled_.end(), ended.doubted_keys.begin(), ended.doubted_keys.end());
    flush_ |= ended.flush;
    if (flush_ && !refuses_flush_) OweFlush();
    return;
  }
  flush_ |= flush_refused;
  if (ended.flush && !flush_) journal_->Remove(server_, "");
  for (const std::string& key : ended.doubted_keys) {
    if (--doubted_[key] == 0) {
      doubted_.erase(key);
      written_late_.erase(key);
    }
    in_doubt_.reset();
    RemoveIfClear(key);
  }
  for (const std::string& key : ended.keys) RemoveIfClear(key);
}

std::vector<std::string> OwedDeletes::DoubtsThatBatchEnds() const {
  std::vector<std::string> keys;
  std::unordered_map<std::string_view, int> counts;
  for (const std::string& key : batch_.doubted_keys) {
    if (++counts[key] == doubted_.at(key)) keys.push_back(key);
  }
  return keys;
}

void OwedDeletes::RemoveIfClear(const std::string& key) {
  if (!keys_.contains(key) && !doubted_.contains(key)) journal_->Remove(server_, key);
}

std::shared_ptr<const std::unordered_set<uint64_t>> OwedDeletes::InDoubt() {
  if (in_doubt_ == nullptr && !doubted_.empty()) {
    auto hashes = std::make_shared<std::unordered_set<uint64_t>>();
    for (const auto& [key, count] : doubted_) hashes->insert(Hash(key));
    in_doubt_ = std::move(hashes);
  }
  return in_doubt_;
}

}  // namespace carpool
