// Learns from a pool's records where the other proxies keep its keys, and brings this one's history
// in line with theirs.
#pragma once

#include "proxy/control/heartbeat.h"

namespace carpool {

class OtherProxies {
 public:
  enum class Position : uint8_t {
    kInStep,
    kOnTheirList,  // until they have this proxy's list too, or have stopped
    kLeftOut,      // of a migration with a server that this proxy has not been told of
  };
  struct News {
    bool history_replaced = false;
    std::optional<int64_t> announced_at;  // by the others, in Unix milliseconds
  };

  // `history` and `queued`, the list that waits for its turn, outlive it.
  OtherProxies(MonitorContext& context, FindMonitor monitor_of, std::string pool,
               PoolHistory& history, const std::optional<Membership>& queued)
      : context_(context),
        monitor_of_(std::move(monitor_of)),
        pool_(std::move(pool)),
        history_(history),
        queued_(queued) {}

  // The history has begun afresh, with no migration.
  void Reset();
  // Whether a change of its own may begin. One that it started with waits for the others again.
  bool MayBeginChange();
  // The migration that it started with has been dropped, or no longer holds up another.
  void ForgetOutdated(bool may_join);
  // Before each new topology, which may lack servers that the records are on.
  void Plan(PoolConfig& pool);
  // `topology` lasts until the next Plan().
  News Review(const Topology& topology);
  // The topology shows the history, so that it knows a home for every key.
  void OnCaughtUp();
  void OnCalledOff() { phase_ = Phase::kAnnounced; }
  void OnAbandoned() { heartbeat_.OnAbandoned(); }
  // See Rebalancer.
  bool NoteAbsence();
  Duration EndAbsence();
  bool was_absent() const { return heartbeat_.catches_up(); }
  bool AwaitsBeat() const { return heartbeat_.AwaitsAnswers(); }

  Position position() const { return position_; }
  std::string_view Activity() const;
  // Of their migration, by its record.
  Migration::Phase phase() const { return phase_; }
  bool knows_record() const { return knows_record_; }
  // Whether they may have left behind the migration that this process started with.
  bool outdated() const { return outdated_; }
  bool MayBeAhead() const;
  // Whether one of them lacks the change that this one has announced.
  bool Object() const { return heartbeat_.is_held(); }
  bool MayYetObject() const { return heartbeat_.may_be_held(); }
  // Whether they may keep keys on a server that this proxy cannot use.
  bool UseOtherServers() const { return moves_elsewhere_ != nullptr; }
  // Whether they may not be sending their writes to all of this proxy's servers.
  bool MayUseOtherList() const { return (record_ && may_join_) || UseOtherServers(); }

 private:
  using Phase = Migration::Phase;
  using Kind = PoolRecordReader::Kind;

  const PoolConfig& config() const { return topology_->config.pools[index_]; }
  bool BeatsAtAll() const;
  std::vector<ServerMonitor*> MonitorsOf(const std::vector<ServerConfig>& servers) const;
  std::vector<ServerConfig> KnownServers() const;
  PoolRecordReader* NextRecord();  // null if no change waits
  void GiveWay(const PoolHistory& theirs);
  bool ReadListInUse();
  void MeetMigration(const PoolHistory& found, bool may_join);
  void MeetListInUse();
  bool HaveStopped() const;
  void ReviewPosition();
  std::optional<PoolHistory> TheirMigration(const PoolRecordReader* next) const;
  void ReviewTheirList();
  void LookAgainSoon();
  // These take over the others' history, if they can.
  void Follow(const PoolHistory& found);
  bool Join(const PoolHistory& found);
  void LeaveOut(const PoolHistory& theirs);
  void Become(Position position);
  void RefuseMovingKeys(const PoolHistory* theirs);
  void WriteRecords();

  MonitorContext& context_;
  Loop& loop_ = context_.loop;
  FindMonitor monitor_of_;
  std::string pool_;
  PoolHistory& history_;
  const std::optional<Membership>& queued_;
  Heartbeat heartbeat_{context_, std::bind_front(&OtherProxies::MonitorsOf, this), pool_, history_,
                       queued_};
  const Topology* topology_ = nullptr;
  size_t index_ = 0;
  News news_;
  Position position_ = Position::kInStep;
  Phase phase_ = Phase::kAnnounced;
  uint64_t joined_list_ = 0;  // whose record may say less than `phase_`
  std::unique_ptr<PoolRecordReader> record_;
  std::unique_ptr<PoolRecordReader> next_record_;  // for the list that waits
  std::unique_ptr<PoolRecordReader> their_list_;
  std::optional<PoolHistory> in_use_;  // as last read
  int64_t renewed_at_ = 0;             // when that was written
  Duration silence_{};                 // for which it has watched that stay the same
  bool is_patient_ = false;            // since it has seen them alive, or could not have
  size_t reachable_ = 0;               // of its servers, at the last reading
  Instant in_touch_at_ = loop_.now();
  Instant overwritten_until_;  // by its own last beat, before it gave way
  // While it is left out: the ids of the other proxies' two lists, and the keys that move.
  std::pair<uint64_t, uint64_t> refused_for_;
  decltype(PoolConfig::moves_elsewhere) moves_elsewhere_;
  bool looks_for_list_ = true;  // until it has found one, or knows that there is none
  bool started_ahead_ = false;  // on a list that is to follow the migration that it has joined
  bool is_giving_way_ = false;  // and has yet to take their list
  bool knows_record_ = false;
  bool may_join_ = true;  // until it has read its first record
  bool outdated_ = false;
  bool handed_over_here_ = false;  // by the migration that it is left out of, to its own list
  Timer look_timer_{loop_, [this] { context_.status_changed = true; }};
  Timer renewal_timer_{loop_, [this] { WriteRecords(); }};
};

}  // namespace carpool
