#include "proxy/control/other_proxies.h"

#include <fmt/core.h>

#include <algorithm>

#include "proxy/config/migration_times.h"
#include "proxy/runtime/log.h"

namespace carpool {

void OtherProxies::Reset() {
  position_ = Position::kInStep;
  started_ahead_ = is_giving_way_ = false;
}

bool OtherProxies::MayBeginChange() {
  if (std::exchange(started_ahead_, false) && position_ == Position::kInStep) {
    position_ = Position::kOnTheirList;
    in_use_.reset();
    is_patient_ = false;
  }
  return position_ == Position::kInStep;
}

void OtherProxies::ForgetOutdated(bool may_join) {
  may_join_ |= std::exchange(outdated_, false) && may_join;
}

void OtherProxies::Plan(PoolConfig& pool) {
  if (record_ && (record_->list() != history_.current.Id() || !pool.migrates())) record_.reset();
  next_record_.reset();
  their_list_.reset();
  heartbeat_.Plan(pool);
  renewal_timer_.Cancel();
  started_ahead_ &= queued_.has_value();
  pool.moves_elsewhere = moves_elsewhere_;
}

OtherProxies::News OtherProxies::Review(const Topology& topology) {
  topology_ = &topology;
  index_ = topology.config.PoolIndex(pool_);
  if (!config().migrates() || history_.current.unresolved()) return {};
  const std::optional<PoolHistory> overtaker = heartbeat_.TakeOvertaker();
  if (overtaker && position_ == Position::kInStep) GiveWay(*overtaker);
  if (news_.history_replaced) return std::exchange(news_, {});
  if (was_absent()) phase_ = std::max(phase_, heartbeat_.their_phase());
  if (!record_) {
    record_ =
        std::make_unique<PoolRecordReader>(context_, Kind::kMigration, pool_, history_.current.Id(),
                                           MonitorsOf(history_.current.servers));
    knows_record_ = false;
    if (std::exchange(joined_list_, 0) != record_->list()) phase_ = Phase::kAnnounced;
  }
  const bool knows_list = (!looks_for_list_ && position_ == Position::kInStep) || ReadListInUse();
  if (!record_->Read(config()) || !knows_list) return {};
  if (!std::exchange(knows_record_, true) && position_ == Position::kInStep) {
    const bool may_join = std::exchange(may_join_, false);
    // Nobody carries on the one that it was stopped in, so they may be any number of changes ahead.
    outdated_ = may_join && queued_ && !record_->found();
    if (record_->found()) MeetMigration(*record_->found(), may_join);
  }
  if (looks_for_list_) MeetListInUse();
  if (position_ != Position::kInStep && !news_.history_replaced) ReviewPosition();
  if (!news_.history_replaced) WriteRecords();
  return std::exchange(news_, {});
}

bool OtherProxies::BeatsAtAll() const {
  return config().migrates() && topology_->pools[index_].routed && !history_.current.unresolved();
}

bool OtherProxies::NoteAbsence() {
  const auto is_reachable = [this](size_t server) {
    return monitor_of_(topology_->servers[server].id).reachable();
  };
  if (std::ranges::none_of(topology_->pools[index_].servers, is_reachable)) return false;
  const Duration absence = loop_.now() - std::exchange(in_touch_at_, loop_.now());
  if (absence < LongestAbsence(config()) || !BeatsAtAll()) return false;
  // Any answer that is on its way may be from before.
  heartbeat_.BeginCatchingUp();
  their_list_.reset();
  next_record_.reset();
  is_giving_way_ = position_ == Position::kOnTheirList;
  return true;
}

Duration OtherProxies::EndAbsence() {
  heartbeat_.EndCatchingUp();
  return BeatsAtAll() ? LongestAbsence(config()) : Duration::max();
}

std::string_view OtherProxies::Activity() const {
  if (heartbeat_.objects() && position_ != Position::kLeftOut) {
    return history_.is_announcing()
               ? "this proxy and others have different new lists; give them all the same"
               : "other proxies have a new list, and wait for this one to get it";
  }
  if (position_ == Position::kInStep)
    return heartbeat_.finds_other_names() ? Heartbeat::kOtherNames : "";
  return position_ == Position::kLeftOut
             ? "other proxies are moving its keys, and this one cannot join them"
             : "waiting for other proxies to get its list, or to stop";
}

bool OtherProxies::MayBeAhead() const {
  const bool most_hang =
      record_ && looks_for_list_ && reachable_ > 0 &&
      std::ranges::count_if(MonitorsOf(config().servers), &ServerMonitor::hangs) >
          std::ssize(config().servers) / 2;
  // A lone proxy that restarts on a shorter list must not answer with errors for its own record.
  return (record_ && !knows_record_) || outdated_ || most_hang || is_giving_way_ ||
         (position_ == Position::kOnTheirList && !is_patient_ && history_.current.has_unlisted());
}

std::vector<ServerMonitor*> OtherProxies::MonitorsOf(
    const std::vector<ServerConfig>& servers) const {
  std::vector<ServerMonitor*> monitors;
  for (const ServerConfig& server : servers) {
    if (!server.unlisted && monitor_of_(server.id()).assigned())
      monitors.push_back(&monitor_of_(server.id()));
  }
  return monitors;
}

std::vector<ServerConfig> OtherProxies::KnownServers() const {
  std::vector<ServerConfig> known = config().servers;
  std::ranges::copy(history_.Servers(queued_), std::back_inserter(known));
  return known;
}

PoolRecordReader* OtherProxies::NextRecord() {
  if (!queued_) return nullptr;
  if (!next_record_)
    next_record_ = std::make_unique<PoolRecordReader>(context_, Kind::kMigration, pool_,
                                                      queued_->Id(), MonitorsOf(queued_->servers));
  return next_record_.get();
}

// From here on it is like a proxy that has started on a list of its own.
void OtherProxies::GiveWay(const PoolHistory& theirs) {
  LogWarning(
      fmt::format("pool {}: other proxies have been using another list than this one", pool_));
  news_.history_replaced = history_.migration.has_value();
  history_.DropMigration();
  in_use_ = theirs;
  silence_ = {};
  is_patient_ = is_giving_way_ = true;
  overwritten_until_ = loop_.now() + 3 * kHeartbeatPause;
  Become(Position::kOnTheirList);
  if (theirs.RestsOn(theirs.current)) Follow(theirs);
}

bool OtherProxies::ReadListInUse() {
  const std::vector<ServerMonitor*> servers = MonitorsOf(config().servers);
  const size_t reachable = std::ranges::count_if(servers, &ServerMonitor::reachable);
  const bool reaches_more = std::exchange(reachable_, reachable) < reachable;
  if (!their_list_ || (looks_for_list_ && knows_record_ && reaches_more))
    their_list_ = std::make_unique<PoolRecordReader>(context_, Kind::kList, pool_,
                                                     history_.current.Id(), servers);
  if (!their_list_->Read(config())) return false;
  // An outage hides their heartbeat, and they need time to find the servers again.
  if (in_use_ && !their_list_->answered()) {
    is_patient_ = true;
    silence_ = {};
  }
  const std::optional<PoolHistory>& found = their_list_->found();
  // A server that drains may be the only one in common.
  PoolHistory own = history_;
  own.current.servers = config().servers;
  if (!found || !found->IsOfSamePool(own, queued_)) return true;
  if (loop_.now() < overwritten_until_ && in_use_ && in_use_->Overtakes(*found)) return true;
  heartbeat_.AdoptGeneration(*found);
  if (!in_use_ || renewed_at_ != their_list_->written_at()) {
    renewed_at_ = their_list_->written_at();
    is_patient_ |= in_use_.has_value();
    silence_ = {};
  }
  in_use_ = found;
  return true;
}

// By the looks that it has had, and not by the clock, since this process may have been frozen.
bool OtherProxies::HaveStopped() const {
  const Duration patience =
      std::max<Duration>(std::chrono::seconds(RecordSeconds(config())), 5 * kHeartbeatPause);
  return silence_ > (is_patient_ ? patience : 2 * kHeartbeatPause);
}

void OtherProxies::MeetMigration(const PoolHistory& found, bool may_join) {
  if (!found.migration) return;
  const Migration& theirs = *found.migration;
  const std::optional<Migration>& own = history_.migration;
  // In the last phase the old list no longer matters.
  if (theirs.new_id == history_.current.Id() &&
      (theirs.phase == Phase::kSweeping || (own && own->old_id == theirs.old_id))) {
    phase_ = std::max(phase_, theirs.phase);
    if (may_join && phase_ == Phase::kAnnounced) news_.announced_at = found.phase_entered_at;
  } else if (may_join && !Join(found)) {
    LeaveOut(found);
  }
}

void OtherProxies::MeetListInUse() {
  if (!heartbeat_.begins_at())
    heartbeat_.BeginAt(loop_.now() + (in_use_ ? Duration() : FirstHeartbeatAfter(config())));
  const Instant begins_at = heartbeat_.begins_at().value_or(Instant());
  const bool is_idle =
      !history_.migration && position_ == Position::kInStep && phase_ != Phase::kSweeping;
  // The record may be on the servers that are out.
  looks_for_list_ =
      is_idle && !in_use_ && reachable_ < config().servers.size() && loop_.now() < begins_at;
  if (looks_for_list_) look_timer_.ArmAt(begins_at);
  if (in_use_ && history_.migration && !news_.history_replaced && in_use_->HasLeftBehind(history_))
    return GiveWay(PoolHistory(*in_use_));
  if (!in_use_ || !is_idle || in_use_->RestsOn(history_.current)) return;
  look_timer_.Cancel();
  Become(Position::kOnTheirList);
}

// Meanwhile a change of its own waits, since that would sweep servers which the others are using.
void OtherProxies::ReviewPosition() {
  PoolRecordReader* const next = NextRecord();
  if (next != nullptr && !next->Read(config())) return;
  is_giving_way_ = false;
  if (const std::optional<PoolHistory> theirs = TheirMigration(next)) {
    if (handed_over_here_ || !Join(*theirs)) LeaveOut(*theirs);
  } else if (position_ == Position::kLeftOut && handed_over_here_) {
    Become(Position::kInStep);
  } else {
    ReviewTheirList();
  }
  if (position_ != Position::kInStep) LookAgainSoon();
}

std::optional<PoolHistory> OtherProxies::TheirMigration(const PoolRecordReader* next) const {
  // The records outlast a migration that this proxy has finished or dropped, and it must not join
  // that again.
  const auto is_ahead = [this](const std::optional<PoolHistory>& it) {
    return it && !(in_use_ && in_use_->Overtakes(*it)) &&
           (position_ != Position::kOnTheirList || !queued_ ||
            it->current.Id() != history_.current.Id() || it->IsComingBackTo(history_));
  };
  if (next != nullptr && is_ahead(next->found())) return next->found();
  if (position_ == Position::kLeftOut && is_ahead(record_->found())) return record_->found();
  if (!in_use_ || !is_ahead(in_use_) || !in_use_->migration || in_use_->RestsOn(in_use_->current) ||
      (HaveStopped() && position_ == Position::kLeftOut))
    return {};
  // So far they go by this proxy's list, and it may be about to hear of theirs.
  const Migration& migration = *in_use_->migration;
  const bool may_hear = migration.phase == Phase::kAnnounced &&
                        migration.old_id == history_.current.Id() &&
                        std::ranges::none_of(migration.old_servers, &ServerConfig::unlisted) &&
                        (!queued_ || migration.new_id != queued_->Id());
  return may_hear ? std::nullopt : in_use_;
}

void OtherProxies::ReviewTheirList() {
  const Membership& own = queued_ ? *queued_ : history_.current;
  const bool rests = in_use_ && in_use_->RestsOn(in_use_->current);
  const bool is_own = rests && in_use_->RestsOn(own);
  const bool have_stopped = !in_use_ || HaveStopped();
  if (rests && !is_own && (position_ == Position::kOnTheirList || !have_stopped)) Follow(*in_use_);
  if (news_.history_replaced || (!is_own && !have_stopped)) return;
  // A tool moves no keys. It deletes where the next proxy will look, if it can.
  const bool is_tool = topology_->config.is_tool;
  if (is_tool && !is_own && queued_ && !history_.current.has_unlisted()) return;
  if (queued_ && (is_own || is_tool)) {
    history_.current = *queued_;
    news_.history_replaced = true;
  }
  if (in_use_) heartbeat_.AdoptGeneration(*in_use_);
  Become(Position::kInStep);
}

void OtherProxies::LookAgainSoon() {
  if (look_timer_.armed()) return;
  const Duration pause = std::min(ReviewPause(config()), kHeartbeatPause / (is_patient_ ? 1 : 4));
  look_timer_.ArmAfter(pause);
  silence_ += pause;
  their_list_->ReadAgain();
  if (next_record_) next_record_->ReadAgain();
  if (position_ == Position::kLeftOut) record_->ReadAgain();
}

void OtherProxies::Follow(const PoolHistory& found) {
  Membership theirs = found.current;
  if (!ChooseAmong(KnownServers(), theirs.servers, /*may_lack=*/true))
    return Become(Position::kInStep);
  Become(Position::kOnTheirList);
  const auto count_unlisted = [](const Membership& list) {
    return std::ranges::count_if(list.servers, &ServerConfig::unlisted);
  };
  if (theirs.Id() == history_.current.Id() &&
      count_unlisted(theirs) == count_unlisted(history_.current))
    return;
  LogInfo(fmt::format(
      "pool {}: other proxies have been using another list, which this one keeps to until they "
      "have its own or have stopped",
      pool_));
  history_.current = std::move(theirs);
  history_.generation = found.generation;
  news_.history_replaced = true;
}

// A list that this process has kept from before is out of date, whether or not it can join.
bool OtherProxies::Join(const PoolHistory& found) {
  PoolHistory theirs = found;
  const std::vector<ServerConfig> known = KnownServers();
  news_.history_replaced |= std::exchange(history_.migration, {}).has_value();
  std::optional<Migration>& migration = theirs.migration;
  if (!migration || (!theirs.current.replicated && !config().replica_pools.empty()) ||
      !ChooseAmong(known, migration->old_servers) || !ChooseAmong(known, theirs.current.servers) ||
      theirs.current.has_unlisted())
    return false;
  LogInfo(
      fmt::format("pool {}: other proxies are moving its keys, and this one joins them", pool_));
  phase_ = std::exchange(migration->phase, Phase::kAnnounced);
  history_ = theirs;
  joined_list_ = theirs.current.Id();
  started_ahead_ = true;
  news_.history_replaced = true;
  if (phase_ == Phase::kAnnounced) news_.announced_at = theirs.phase_entered_at;
  Become(Position::kInStep);
  return true;
}

// Until the records have expired, or it has been told of the servers that they name.
void OtherProxies::LeaveOut(const PoolHistory& theirs) {
  if (!theirs.migration) return;
  if (position_ != Position::kLeftOut) {
    LogWarning(
        fmt::format("pool {}: other proxies are moving keys to or from a server that is not listed "
                    "here, so this one refuses those keys meanwhile; list it as draining",
                    pool_));
  }
  if (position_ == Position::kOnTheirList && queued_) {
    history_.current = *queued_;
    news_.history_replaced = true;
  }
  // Its writes to such a shard have failed, and the others are about to copy the old values.
  for (ServerConfig server : theirs.migration->old_servers) {
    server.unlisted = true;
    if (config().replicated || monitor_of_(server.id()).owed().clear()) continue;
    OwedDeletes& failed = monitor_of_(server.id()).owed();
    monitor_of_(std::string(kDeferredPrefix) + pool_).owed().Inherit(failed);
    failed.Discard();
  }
  // Once they have all handed over to its own list, nothing is copied any more.
  const Duration lag = FollowTime(config()) + 2 * ReviewPause(config()) + ClockTolerance(config());
  const bool all_know =
      std::chrono::milliseconds(loop_.engine().UnixMillis() - theirs.phase_entered_at) > lag;
  handed_over_here_ |=
      theirs.migration->phase >= (all_know ? Phase::kHandedOver : Phase::kSweeping);
  handed_over_here_ &= theirs.migration->new_id == history_.current.Id();
  RefuseMovingKeys(handed_over_here_ ? nullptr : &theirs);
  Become(Position::kLeftOut);
}

void OtherProxies::Become(Position position) {
  context_.plan_changed |= std::exchange(position_, position) != position;
  handed_over_here_ &= position == Position::kLeftOut;
  is_giving_way_ &= position == Position::kOnTheirList;
}

void OtherProxies::OnCaughtUp() {
  if (position_ != Position::kLeftOut) RefuseMovingKeys(nullptr);
}

void OtherProxies::RefuseMovingKeys(const PoolHistory* theirs) {
  std::vector<Membership> lists;
  std::pair<uint64_t, uint64_t> ids;
  if (theirs != nullptr && theirs->migration) {
    const Migration& migration = *theirs->migration;
    ids = {migration.old_id, migration.new_id};
    lists = {history_.current,
             theirs->current,
             {theirs->current.replicated, migration.old_scheme, migration.old_servers}};
  }
  if (std::exchange(refused_for_, ids) == ids) return;
  moves_elsewhere_ = lists.empty() ? nullptr : KeysThatDiffer(lists);
  context_.plan_changed = true;
}

void OtherProxies::WriteRecords() {
  const std::optional<Migration>& migration = history_.migration;
  // Until it has caught up, it would take the records back.
  if (!record_ || !knows_record_ || looks_for_list_ || outdated_ ||
      !topology_->pools[index_].routed || (migration && migration->phase < phase_))
    return;
  const bool in_step = position_ == Position::kInStep;
  const Instant next = in_step && migration ? heartbeat_.WriteMigration(config()) : Instant::max();
  const bool writes = in_step && !topology_->config.is_tool;
  renewal_timer_.ArmAt(std::min(next, heartbeat_.Beat(config(), writes)));
}

}  // namespace carpool
