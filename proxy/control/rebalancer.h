// Sees to it that one pool's keys are where they should be. It refills the replicas that have lost
// theirs, and takes the pool through the phases of a change of servers.
#pragma once

#include <map>

#include "proxy/control/membership.h"
#include "proxy/control/other_proxies.h"
#include "proxy/control/scan_job.h"
#include "proxy/control/topology.h"

namespace carpool {

class Rebalancer {
 public:
  // `history` outlives it. It sets `plan_changed` when it wants Plan() called again.
  Rebalancer(MonitorContext& monitors, SharedState& shared, FindMonitor monitor_of,
             const std::string& pool, PoolHistory& history)
      : context_{monitors, shared, pool}, monitor_of_(std::move(monitor_of)), history_(history) {}

  // Takes the pool as configured, with its names expanded, and leaves it as it is to be routed now.
  void Plan(PoolConfig& pool, bool is_new);
  void Adopt(std::shared_ptr<const Topology> topology);
  // After any change to a server or a job.
  void Review();
  void OnRestored(const RestoreKeys& answer);
  // The server has been told to delete the key, and other replicas may have a newer value.
  void OnReplayed(const ReplayedDelete& replayed);
  void OnLostCopy(const std::string& key);

  PoolStatus Status() const;
  bool is_left_out() const { return others_.position() == OtherProxies::Position::kLeftOut; }
  bool is_on_their_list() const {
    return others_.position() == OtherProxies::Position::kOnTheirList;
  }
  bool IsRefilling(const std::string& server) const;
  // Whether it has yet to learn from the servers whether other proxies are moving keys, and how far
  // they are.
  bool MayBeBehind() const;
  // Whether other proxies may keep keys on a server that this one's routes do not reach.
  bool MayMissHomes() const { return others_.UseOtherServers() || MayBeBehind(); }
  // In each turn. Returns whether the proxy has just come back in touch with the pool's servers,
  // after so long that keys may have moved.
  bool NoteAbsence() { return others_.NoteAbsence(); }
  bool IsCatchingUp() const;
  // Returns how long it may be away from now on.
  Duration EndAbsence() { return others_.EndAbsence(); }

 private:
  using Phase = Migration::Phase;
  using Servers = std::vector<ServerMonitor*>;

  // What it has learnt in the course of one migration.
  struct Progress {
    std::shared_ptr<const Placement> old_placement;
    std::set<std::string> gaining;
    std::set<std::string> swept;                  // of those, as last seen
    std::map<std::string, Instant> last_reached;  // of the old homes
    Instant follow_at;  // others may have handed over, and it must not lag by a whole phase
    bool knows_gainers = false;
    bool knows_marks = false;
    // The new homes were all ready when it first looked, so other proxies may be using them
    // already.
    bool came_late = true;
    bool may_copy = false;
    bool is_copied = false;                // by the marks of all the old homes
    std::optional<Instant> called_off_at;  // when it first saw the mark
    bool was_called_off = false;           // by some proxy, since the announcement last ended
  };

  // A server that leaves is taken for dead after this, and its keys are not copied.
  static constexpr Duration kLongestHang = std::chrono::seconds(10);

  // It stays for a proxy that was off while the pool came to have this list.
  static std::string SettledMark(uint64_t id);
  bool IsGivenUp(const ServerMonitor& server) const;
  const PoolConfig& config() const { return topology_->config.pools[index_]; }
  const Topology::Pool& layout() const { return topology_->pools[index_]; }
  Servers MonitorsOf(const std::vector<ServerConfig>& servers) const;
  Servers MonitorsOf(const std::vector<size_t>& servers) const;
  // Makes the job if there is none, and keeps it until the next review.
  ScanJob& Job(const ServerMonitor& server, const ScanJob::Plan& plan,
               const ScanJob::Sources& sources);
  const ScanJob* RefillOf(const std::string& server) const;
  void NoteSlowReplicas() const;
  void ReviewRefills();
  ScanJob::Sources SourcesFor(size_t replica, const std::vector<Servers>& replicas) const;
  std::string RecordKey(uint64_t list) const { return MigrationRecordKey(context_.pool, list); }
  void CatchUp();
  bool MayAbandon() const;
  bool LeadsTo(const Membership& wanted) const;
  void JoinAnnouncement(int64_t entered_at);
  void ReviewMigration(Migration& migration);
  Duration LongestLeaseByKey() const;
  bool IsHeld() const;
  // Returns whether the migration stands still for that reason.
  bool ReviewCallingOff(Migration& migration, bool elapsed);
  bool AreReplicasFilled(const Migration& migration) const;
  bool HasKeysToCopyAgain() const;
  void CopyAgain(const std::string& key);  // to its new shard
  void ReviewCopying(Migration& migration, bool elapsed);
  void EndAnnouncement(Migration& migration, bool elapsed);
  void EndHandOver(Migration& migration);
  void PassOnOwedDeletes(ServerMonitor& dead);
  // These return whether they are done.
  bool SweepNewHomes(const Migration& migration, bool may_run);
  bool CopyFromOldHomes(const Migration& migration, bool may_run, bool& known);
  bool SweepOldHomes(const Migration& migration, bool may_run);
  void BeginMigration();
  void Abandon(const Migration& migration, uint64_t next_list);
  void BeginPhase();
  Duration TimeInPhase() const;
  void Enter(Migration& migration, Phase phase);
  bool IsRoutedHere(std::string_view key) const { return IsRoutedTo(*topology_, index_, key); }
  const std::string& NewHome(std::string_view key) const;  // among shards
  // Whether the key moves, from and to these servers. Null is any.
  bool Moves(std::string_view key, const std::string* from, const std::string* to) const;
  void FindGainers(const Migration& migration);

  ScanJob::Context context_;
  Loop& loop_ = context_.monitors.loop;
  FindMonitor monitor_of_;
  PoolHistory& history_;
  std::shared_ptr<const Topology> topology_;
  size_t index_ = 0;
  std::map<std::pair<std::string, std::string>, ScanJob> jobs_;  // by mark and server
  std::set<std::pair<std::string, std::string>> wanted_jobs_;
  std::optional<Membership> queued_;  // another change, which waits for its turn
  OtherProxies others_{context_.monitors, monitor_of_, context_.pool, history_, queued_};
  bool awaits_topology_ = false;
  Progress progress_;
  std::string unreachable_;  // a new server that holds the migration up
  bool is_called_off_ = false;
  uint64_t phase_generation_ = 0;
  Instant phase_began_;
  bool resumes_phase_ = true;  // of an earlier process
  Timer timer_{loop_, [this] { context_.monitors.status_changed = true; }};
};

}  // namespace carpool
