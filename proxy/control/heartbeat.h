// Keeps a pool's records on its servers. Each renewal of the list in use first reads what the proxy
// before it wrote, so wherever proxies disagree, one on each side finds out.
#pragma once

#include <memory>

#include "proxy/control/pool_record.h"

namespace carpool {

class Heartbeat {
 public:
  using FindServers = std::function<std::vector<ServerMonitor*>(const std::vector<ServerConfig>&)>;
  static constexpr std::string_view kOtherNames =
      "another proxy has other names for its replicas, which breaks locks and counters; give each "
      "the same name on all";

  // `history` and `queued`, the list that waits for its turn, outlive it.
  Heartbeat(MonitorContext& context, FindServers monitors_of, std::string pool,
            PoolHistory& history, const std::optional<Membership>& queued)
      : context_(context),
        monitors_of_(std::move(monitors_of)),
        pool_(std::move(pool)),
        history_(history),
        queued_(queued) {}

  // Before each new topology, which may lack servers that the records are on.
  void Plan(const PoolConfig& pool);
  // Until then it leaves nothing on the servers, unless keys are moving.
  void BeginAt(Instant moment) { begins_at_ = moment; }
  std::optional<Instant> begins_at() const { return begins_at_; }
  // Between these two, beats only read, so that it cannot take its own record for the others'. The
  // first is due at once, on new connections.
  void BeginCatchingUp();
  void EndCatchingUp() { catches_up_ = false; }
  bool catches_up() const { return catches_up_; }
  // These return when they are to be called again.
  Instant WriteMigration(const PoolConfig& pool);
  Instant Beat(const PoolConfig& pool, bool writes);
  // Proxies on one list come to agree on that.
  void AdoptGeneration(const PoolHistory& theirs);
  void OnAbandoned() { abandoned_at_ = loop_.now(); }

  // Whether it keeps others from a change of list that it does not have.
  bool objects() const { return objects_to_.has_value(); }
  // Whether another proxy does so with this one's.
  bool is_held() const;
  // Whether it is too soon after its first beat to tell.
  bool may_be_held() const { return loop_.now() < heard_by_ && loop_.now() >= is_free_until_; }
  bool finds_other_names() const { return other_names_.armed(); }
  bool AwaitsAnswers() const;
  // The furthest that others have come with this one's migration, since the last Plan().
  Migration::Phase their_phase() const { return their_phase_; }
  // The history of proxies that have gone ahead without this one, once.
  std::optional<PoolHistory> TakeOvertaker() { return std::exchange(overtaker_, {}); }

 private:
  // Beats apart, and clocks that differ.
  static constexpr Duration kFreshFor = std::chrono::seconds(4);

  void ChooseServers();
  Request Store(std::string_view key, const std::string& text, int32_t ttl) const;
  std::string ObjectionKey() const;  // empty unless it is announcing a change
  bool Lacks(const Migration& theirs) const;
  void OnBeat(const RecordHolder::Result& result);
  void OnLook(size_t place, const RecordHolder::Result& result);
  void NoteOtherNames();
  void NoteObjection(bool found);
  void Meet(const PoolHistory& theirs);

  MonitorContext& context_;
  Loop& loop_ = context_.loop;
  FindServers monitors_of_;
  std::string pool_;
  PoolHistory& history_;
  const std::optional<Membership>& queued_;
  std::optional<Instant> begins_at_;
  uint64_t moves_to_ = 0;  // the list that this record is for
  std::unique_ptr<PoolRecordWriter> migration_record_;
  std::unique_ptr<PoolRecordWriter> next_record_;  // for proxies that start on the list that waits
  std::unique_ptr<PoolRecordWriter> list_record_;
  // Only read, on the servers that keys move to. The others may have left the old ones.
  std::unique_ptr<PoolRecordWriter> goal_record_;
  std::string objection_key_;  // that the beats look for
  std::optional<Instant> abandoned_at_;
  std::optional<Migration> objects_to_;
  Instant objects_until_;
  int held_for_ = 0;       // more beats without an objection
  Instant counted_at_;     // the last of those
  Instant is_free_until_;  // since another proxy has ended the same announcement
  Instant heard_by_;       // all the others
  bool writes_ = false;
  bool catches_up_ = false;
  Instant compares_names_from_;
  Timer other_names_{loop_, [this] { context_.status_changed = true; }};
  Migration::Phase their_phase_ = Migration::Phase::kAnnounced;
  std::optional<PoolHistory> overtaker_;
};

}  // namespace carpool
