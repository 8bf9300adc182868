// Sees to it that one pool's keys are where they should be. It refills the replicas that have lost
// theirs, and takes the pool through the phases of a change of servers.
#pragma once

#include <map>

#include "proxy/control/membership.h"
#include "proxy/control/migration_record.h"
#include "proxy/control/scan_job.h"

namespace carpool {

class Rebalancer {
 public:
  using MonitorOf = std::function<ServerMonitor&(const std::string& id)>;

  // `history` outlives it. It sets `plan_changed` when it wants Plan() called again.
  Rebalancer(MonitorContext& monitors, SharedState& shared, MonitorOf monitor_of,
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
  bool IsRefilling(const std::string& server) const;
  // Whether it has yet to learn from the servers whether other proxies are moving keys, and how far
  // they are.
  bool MayBeBehind() const;
  // Whether other proxies may yet copy keys from a server that this one cannot use.
  bool DefersDeletes() const { return moves_elsewhere_ != nullptr || MayBeBehind(); }

 private:
  using Phase = Migration::Phase;
  using Servers = std::vector<ServerMonitor*>;

  // A server that leaves is taken for dead after this, and its keys are not copied.
  static constexpr Duration kLongestHang = std::chrono::seconds(10);

  // It stays for a proxy that was off while the pool came to have this list.
  static std::string SettledMark(uint64_t id);
  static bool Lists(const std::vector<ServerConfig>& servers, const std::string& id);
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
  std::string RecordKey(uint64_t list) const { return MigrationRecord::Key(context_.pool, list); }
  void ReviewRecord();
  void ReviewLeftOut(MigrationRecord& record);
  void NoteHandOver(const std::optional<PoolHistory>& theirs);
  void RefuseMovingKeys(const std::optional<PoolHistory>& theirs);
  void WriteRecords(const Migration& migration);
  bool MayAbandon() const;
  MigrationRecord* NextRecord();  // null if no change waits
  // Takes part in a migration that began before this process did, if it knows the servers.
  bool Join(const PoolHistory& found);
  void JoinAnnouncement(int64_t entered_at);
  void ReviewMigration(Migration& migration);
  // Returns whether the migration stands still for that reason.
  bool ReviewCallingOff(Migration& migration);
  bool AreReplicasFilled(const Migration& migration) const;
  bool HasKeysToCopyAgain() const;
  void CopyAgain(const std::string& key);  // to its new shard
  void ReviewCopying(Migration& migration, bool elapsed);
  void EndAnnouncement(Migration& migration, bool elapsed);
  void PassOnOwedDeletes(ServerMonitor& dead);
  // These return whether they are done.
  bool SweepNewHomes(const Migration& migration, bool may_run);
  bool CopyFromOldHomes(const Migration& migration, bool may_run, bool& known);
  bool SweepOldHomes(const Migration& migration, bool may_run);
  void BeginMigration(Migration migration);
  void Abandon(const Migration& migration, uint64_t next_list);
  void BeginPhase();
  Duration TimeInPhase() const;
  void Enter(Migration& migration, Phase phase);
  bool IsRoutedHere(std::string_view key) const;
  const std::string& NewHome(std::string_view key) const;  // among shards
  // Whether the key moves, from and to these servers. Null is any.
  bool Moves(std::string_view key, const std::string* from, const std::string* to) const;
  void FindGainers(const Migration& migration);

  ScanJob::Context context_;
  Loop& loop_ = context_.monitors.loop;
  MonitorOf monitor_of_;
  PoolHistory& history_;
  std::shared_ptr<const Topology> topology_;
  size_t index_ = 0;
  std::map<std::pair<std::string, std::string>, ScanJob> jobs_;  // by mark and server
  std::set<std::pair<std::string, std::string>> wanted_jobs_;
  std::optional<MigrationRecord> record_;
  std::optional<MigrationRecord> next_record_;  // for proxies that start on the list that waits
  // While it is left out: the ids of the other proxies' two lists, and the keys that move.
  std::pair<uint64_t, uint64_t> refused_for_;
  decltype(PoolConfig::moves_elsewhere) moves_elsewhere_;
  bool knows_record_ = false;
  bool may_join_ = true;           // until it has read its first record
  bool outdated_ = false;          // the migration that it started with
  bool left_out_ = false;          // of a migration that it could not join
  bool handed_over_here_ = false;  // by that one, to this process's list
  bool awaits_topology_ = false;
  Phase others_phase_ = Phase::kAnnounced;  // by the record
  std::unique_ptr<const Placement> old_placement_;
  std::set<std::string> gaining_;
  std::set<std::string> swept_;  // of those, as last seen
  bool knows_gainers_ = false;
  bool knows_marks_ = false;
  // The new homes were all ready when it first looked, so other proxies may be using them already.
  bool came_late_ = false;
  std::map<std::string, Instant> last_reached_;  // of the old homes
  std::string unreachable_;                      // a new server that holds the migration up
  std::optional<Membership> queued_;             // another change, which waits for this one
  bool was_called_off_ = false;                  // by some proxy, since the announcement last ended
  bool is_called_off_ = false;
  uint64_t phase_generation_ = 0;
  Instant phase_began_;
  Instant follow_at_;          // others may have handed over, and it must not lag by a whole phase
  bool resumes_phase_ = true;  // of an earlier process
  Timer timer_{loop_, [this] { context_.monitors.status_changed = true; }};
};

}  // namespace carpool
