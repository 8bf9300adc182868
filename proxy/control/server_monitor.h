// Looks after one server for the whole process: its health, what it is owed, and what it can do.
//
// An owed delete gets its ack when no reactor can read the old value any more. For a server that is
// down, that is at once, but see readmission.h for replicas. For one in service, it is when the
// delete has been confirmed, or has failed and so put the server down. A server returns only after
// a probe and the replay of every owed delete that has an ack. A delete that it refuses leaves only
// that key in doubt, and a flush that it refuses keeps it out until it holds nothing old.
#pragma once

#include <cstdint>
#include <functional>
#include <random>
#include <set>
#include <string>
#include <vector>

#include "balancer/health.h"
#include "proxy/control/control_connection.h"
#include "proxy/control/late_writes.h"
#include "proxy/control/owed_deletes.h"
#include "proxy/control/readmission.h"
#include "proxy/control/refill_marks.h"
#include "proxy/control/secure_scan.h"
#include "proxy/control/server_notes.h"
#include "proxy/control/survey.h"
#include "proxy/core/shared_state.h"

namespace carpool {

struct ReplayedDelete {
  std::string replica;
  std::string key;
  // It removed a value that other proxies may have written since this one came to owe the delete.
  bool removed = false;
};

using KeyTest = std::function<bool(std::string_view key)>;

// What all monitors and rebalancers share. Control acts on it at the end of each turn.
struct MonitorContext {
  Loop& loop;
  const std::shared_ptr<Journal>& journal;
  // The servers that share a replicated pool with this one.
  std::function<std::vector<std::string>(const std::string& server)> other_replicas;
  // Tells the keys that these sweeps are to delete from the server. Null if that is not known.
  std::function<KeyTest(const std::string& server, const std::set<std::string>& sweeps)> old_keys;
  // Always of ten digits, so that a simulated run has the same packets each time.
  uint32_t proxy_id = std::random_device()() | 0x8000'0000;
  size_t max_owed_keys = 0;
  bool status_changed = false;   // must be published before the acks go out
  bool figures_changed = false;  // can wait
  bool usage_changed = false;    // can wait longer
  bool plan_changed = false;     // a migration has moved on
  bool caught_up = false;        // with the migrations that began before this process
  uint64_t last_batch_id = 0;
  std::set<std::string> dead_leavers;  // to be flushed, should they ever return
  std::vector<ReplayedDelete> replayed;
  std::vector<OwedDeleteAck> acks;
  std::vector<std::string> flushed;  // servers
  // Servers that may have been refilled with old values, and the key; all keys if that is empty.
  std::vector<std::pair<std::string, std::string>> refilled_stale;
  // Servers and keys whose doubt has just ended, with a late write perhaps copied meanwhile.
  std::vector<std::pair<std::string, std::string>> doubts_ended;
};

class ServerMonitor final : Task {
 public:
  // It only records what is owed until it is assigned its server.
  ServerMonitor(MonitorContext& context, const std::string& id);

  void Assign(const Topology::Server& server);
  void Unassign();

  // Takes what an earlier process left.
  void Restore(const Journal::Entry& entry);
  // The same for an entry that the journal may lack, at any time.
  void Inherit(Journal::Entry entry);
  void OnOutage(const Outage& outage);
  void OnOwedDelete(const OwedDelete& owed);
  // An owed delete that no client waits for.
  void Owe(const std::string& key);
  void OweFlush();
  // Takes it out of service until it has been flushed.
  void FlushBeforeUse();
  // Or swept, if it lists its keys. See OwedDeletes::OweSweep.
  void SweepBeforeUse(const std::string& history);
  void OnDoubtSettled(uint64_t doubt);

  ServerStatus Status();
  OwedDeletes& owed() { return owed_; }
  bool assigned() const { return assigned_; }
  bool replaying() const { return health_.up() && (connection_.busy() || owed_.due()); }
  const Topology::Server& server() const { return server_; }
  const ServerTraits& traits() const { return survey_.traits(); }
  // Whether its first survey has yet to succeed or fail, or the replay after it.
  bool is_unknown() const {
    if (!assigned_ || server_.addresses.empty()) return false;
    return !surveyed_ || stage_ == Stage::kBacklog || stage_ == Stage::kClosing;
  }
  bool reachable() const { return health_.up() && answers_; }
  // Whether its process is gone, or it has been out of reach for that long.
  bool IsDead(Duration silence) const {
    return !reachable() && !is_unknown() &&
           (survey_.refused() || server_.id.starts_with(kUnlistedPrefix) ||
            context_.loop.now() >= reached_at_ + silence);
  }
  bool hangs() const { return !reachable() && !server_.addresses.empty() && !survey_.refused(); }
  bool is_owed() const { return !owed_.clear(); }
  // It changes whenever the server may have lost its keys.
  uint64_t incarnation() const { return incarnation_; }
  void OnLostKeys();
  Duration round_trip() const { return survey_.round_trip(); }
  ServerNotes& notes() { return notes_; }
  // Whether all that it holds is new. The margin is for its clock, which moves in whole seconds.
  bool has_just_started() const {
    return survey_.HasNothingFrom(context_.loop.now() - std::chrono::seconds(4));
  }
  RefillMarks& refill_marks() { return refill_marks_; }
  // The memory that its keys use. One that is down may come back empty.
  uint64_t bytes() const { return health_.up() ? usage_[kUsedBytes] : 0; }

 private:
  enum class Stage : uint8_t {
    kServing,
    kDown,  // down, until its next probe
    kProbing,
    kBacklog,  // down, and being replayed
    kClosing,  // down, and being paid the last of its backlog
    kStandby,  // down, and getting its deletes as if it were not
  };

  void Run() override;
  void Record(const OwedDelete& owed);
  void Doubt(const std::string& key, uint64_t doubt);
  void OnTooManyOwed();
  void Suspend();
  void Replay();
  Request KeepFromBeingCopied();
  std::vector<std::string> RefillableReplicas() const;
  void OnResult(const ControlConnection::Result& result);
  // Returns whether the flush is among them.
  bool NoteRefusals(const ControlConnection::Result& result);
  void NoteLateCopies(const ControlConnection::Result& result);
  void RetryRefusedDeletes(const std::string& words);
  void NoteWhetherItFlushes(bool flushes);
  void RecoverOrStandBy();
  void Recover();
  void OnProbeFailed(const std::string& reason);
  void Fail(const std::string& reason);
  void ScheduleProbe();
  void Release(std::vector<OwedDeleteAck>& acks);
  void Poll();
  void OnSurveyed(const std::string& error);
  void Sweep();
  void CheckMarks();
  void OnMarksChecked(const std::string& error);

  MonitorContext& context_;
  Topology::Server server_;
  Health health_;
  Readmission readmission_;
  OwedDeletes owed_;
  Stage stage_ = Stage::kServing;
  bool assigned_ = false;
  bool overflowed_ = false;
  std::vector<OwedDeleteAck> held_;  // for the next batch
  size_t held_before_probe_ = 0;
  std::vector<OwedDeleteAck> in_batch_;
  ControlConnection connection_;
  Timer probe_timer_;
  Timer doubt_timer_;
  Timer refusal_timer_;
  Duration refusal_pause_{};
  Instant unrecorded_at_;  // when a flush last took the place of deletes
  bool refused_last_flush_ = false;
  bool marked_flushing_ = false;
  RefillMarks refill_marks_{context_.loop, server_, context_.proxy_id};
  LateWrites late_writes_{context_.loop, owed_, refill_marks_};
  Survey survey_;
  std::unique_ptr<SecureScan> scan_;  // for an owed sweep, as the last part of a probe
  Timer poll_timer_;
  bool surveyed_ = false;
  bool answers_ = false;                      // the last survey
  Instant reached_at_ = context_.loop.now();  // or later, while it is reachable
  uint64_t incarnation_ = 1;
  ServerUsage usage_{};
  ServerNotes notes_{server_, context_.caught_up, context_.status_changed};
};

using FindMonitor = std::function<ServerMonitor&(const std::string& id)>;

}  // namespace carpool
