// Keeps owed deletes recorded while `state_dir` passes from one process to the next.
#pragma once

#include <utility>

#include "proxy/app/handover/channel.h"
#include "proxy/core/shared_state.h"
#include "proxy/runtime/record.h"

namespace carpool {

// A commit returns when the successor has recorded the entries, and avoids their keys.
class ForwardingJournal final : public Journal {
 public:
  explicit ForwardingJournal(int descriptor) : channel_(descriptor) {
    channel_.SetTimeout(std::chrono::seconds(30));
  }

  static InheritedDebts Decode(std::string_view body) {
    RecordReader record(body);
    InheritedDebts debts{.memberships = std::string(record.Text())};
    for (RecordReader entries(record.Text()); !entries.empty();) {
      debts.entries.push_back(
          {std::string(entries.Text()), std::string(entries.Text()), entries.Number() != 0});
    }
    debts.ejections = record.Text();
    RecordReader late_writes(record.Text());
    for (Entry& entry : debts.entries) entry.late_writes = late_writes.Text();
    return debts;
  }

  void Add(const Entry& entry) override {
    entries_.Add(entry.server).Add(entry.key).Add(entry.in_doubt ? 1 : 0);
    late_writes_.Add(entry.late_writes);
  }
  void SaveMemberships(const std::string& text) override { memberships_ = text; }
  void PassOnEjections(const std::string& record) override { ejections_ = record; }

  bool Commit() override {
    using Kind = HandoverChannel::Kind;
    if (std::exchange(begun_, true) && entries_.bytes().empty()) return !failed_;
    RecordWriter record;
    record.Add(std::exchange(memberships_, {})).Add(std::exchange(entries_, {}).bytes());
    record.Add(std::exchange(ejections_, {})).Add(std::exchange(late_writes_, {}).bytes());
    failed_ = failed_ || !channel_.Send(Kind::kDebts, record.bytes()) ||
              channel_.Receive().kind != Kind::kRecorded;
    return !failed_;
  }

 private:
  HandoverChannel channel_;
  RecordWriter entries_;
  RecordWriter late_writes_;  // of each entry
  std::string memberships_;
  std::string ejections_;
  bool begun_ = false;
  bool failed_ = false;
};

}  // namespace carpool
