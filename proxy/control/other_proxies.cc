#include "proxy/control/other_proxies.h"

#include <fmt/core.h>

#include <algorithm>

#include "proxy/config/migration_times.h"
#include "proxy/runtime/log.h"

namespace carpool {
namespace {

// A record may only choose among the servers that this process has been told of. Otherwise any
// client could make it connect to a host of its choice, and log in there.
bool ChooseAmong(const std::vector<ServerConfig>& known, std::vector<ServerConfig>& recorded) {
  if (recorded.empty() || recorded.size() > known.size()) return false;
  for (ServerConfig& server : recorded) {
    const auto same = std::ranges::find(known, server.id(), &ServerConfig::id);
    if (same == known.end() || server.weight < 1 || server.weight > kMaxWeight) return false;
    server = {.host = same->host,
              .port = same->port,
              .weight = server.weight,
              .name = server.name,
              .zone = same->zone,
              .found_as = same->found_as};
  }
  return true;
}

}  // namespace

void OtherProxies::Reset(bool guessed) {
  position_ = Position::kInStep;
  unshared_.reset();
  guessed_ = guessed;
}

void OtherProxies::ForgetOutdated(bool may_join) {
  may_join_ |= std::exchange(outdated_, false) && may_join;
}

void OtherProxies::Plan(PoolConfig& pool) {
  if (record_ && (record_->list() != history_.current.Id() || !pool.migrates())) record_.reset();
  next_record_.reset();
  their_list_.reset();
  own_list_.reset();
  renewal_timer_.Cancel();
  pool.elsewhere = elsewhere_;
}

OtherProxies::News OtherProxies::Review(const Topology& topology) {
  topology_ = &topology;
  index_ = topology.config.PoolIndex(pool_);
  if (!config().migrates() || history_.current.unresolved()) return {};
  if (!record_) {
    record_.emplace(context_, Kind::kMigration, pool_, history_.current.Id(),
                    MonitorsOf(history_.current.servers));
    knows_record_ = false;
    phase_ = Phase::kAnnounced;
  }
  const bool knows_list = (!guessed_ && position_ == Position::kInStep) || ReadListInUse();
  if (!record_->Read(config()) || !knows_list) return {};
  if (!std::exchange(knows_record_, true) && position_ == Position::kInStep) {
    const bool may_join = std::exchange(may_join_, false);
    // Nobody carries on the one that it was stopped in, so they may be any number of changes ahead.
    outdated_ = may_join && queued_ && !record_->found();
    if (record_->found()) MeetMigration(*record_->found(), may_join);
    if (std::exchange(guessed_, false) && !history_.migration && position_ == Position::kInStep)
      MeetListInUse();
  } else if (position_ != Position::kInStep) {
    ReviewPosition();
  }
  if (!news_.history_replaced) WriteRecords();
  return std::exchange(news_, {});
}

std::string_view OtherProxies::Activity() const {
  switch (position_) {
    case Position::kInStep: break;
    case Position::kOnTheirList: return "waiting for other proxies to get its list, or to stop";
    case Position::kOnOwnList: return "other proxies may be using a server that is not listed here";
    case Position::kLeftOut:
      return "other proxies are moving its keys, and this one cannot join them";
  }
  return {};
}

std::vector<ServerMonitor*> OtherProxies::MonitorsOf(
    const std::vector<ServerConfig>& servers) const {
  std::vector<ServerMonitor*> monitors;
  for (const ServerConfig& server : servers) {
    if (std::ranges::count(topology_->servers, server.id(), &Topology::Server::id) > 0)
      monitors.push_back(&monitor_of_(server.id()));
  }
  return monitors;
}

std::vector<ServerConfig> OtherProxies::KnownServers() const {
  std::vector<ServerConfig> known = config().servers;
  if (queued_) known.insert(known.end(), queued_->servers.begin(), queued_->servers.end());
  if (const std::optional<Migration>& own = history_.migration)
    known.insert(known.end(), own->old_servers.begin(), own->old_servers.end());
  return known;
}

PoolRecord* OtherProxies::NextRecord() {
  if (!queued_) return nullptr;
  if (!next_record_)
    next_record_.emplace(context_, Kind::kMigration, pool_, queued_->Id(),
                         MonitorsOf(queued_->servers));
  return &*next_record_;
}

bool OtherProxies::ReadListInUse() {
  if (!their_list_)
    their_list_.emplace(context_, Kind::kInUse, pool_, history_.current.Id(),
                        MonitorsOf(config().servers));
  if (!their_list_->Read(config())) return false;
  const std::optional<PoolHistory>& found = their_list_->found();
  if (found && found->current.replicated == config().replicated) {
    in_use_ = found;
    in_use_until_ = their_list_->valid_until();
  }
  return true;
}

void OtherProxies::MeetMigration(const PoolHistory& found, bool may_join) {
  if (!found.migration) return;
  const Migration& theirs = *found.migration;
  const std::optional<Migration>& own = history_.migration;
  // In the last phase the old list no longer matters.
  if (theirs.new_id == history_.current.Id() &&
      (theirs.phase == Phase::kSweeping || (own && own->old_id == theirs.old_id))) {
    phase_ = theirs.phase;
    if (may_join && phase_ == Phase::kAnnounced) news_.announced_at = found.phase_entered_at;
  } else if (may_join && !Join(found)) {
    LeaveOut(found);
  }
}

// A proxy that has been started for a moment, and finds no others, leaves nothing behind.
void OtherProxies::MeetListInUse() {
  if (!in_use_) established_at_ = loop_.now() + std::chrono::seconds(RecordSeconds(config()));
  if (!in_use_ || in_use_->RestsOn(history_.current) || phase_ == Phase::kSweeping) return;
  heard_by_ = loop_.now() + config().migration_delay + 2 * ReviewPause(config());
  unshared_.emplace();
  Become(Position::kOnOwnList);
  AdoptListInUse(*in_use_);
}

void OtherProxies::AdoptListInUse(const PoolHistory& theirs) {
  const bool moves = !theirs.RestsOn(theirs.current);
  // So far they go by this proxy's list, and it may be about to hear of theirs.
  if (moves && theirs.migration->phase == Phase::kAnnounced &&
      theirs.migration->old_id == history_.current.Id())
    return;
  if (moves ? Join(theirs) : Follow(theirs)) return;
  if (!UseOtherServers()) {
    LogWarning(fmt::format(
        "pool {}: other proxies have been using a server that is not listed here, so they may have "
        "other values for its keys; list it as draining",
        pool_));
  }
  SetApart(&theirs, /*refused=*/false);
}

// Meanwhile a change of its own waits, since that would sweep servers which the others are using.
void OtherProxies::ReviewPosition() {
  PoolRecord* const next = NextRecord();
  if (next != nullptr && !next->Read(config())) return;
  const std::optional<PoolHistory> theirs = TheirMigration(next);
  if (theirs && (handed_over_here_ || !Join(*theirs))) LeaveOut(*theirs);
  if (!theirs && position_ == Position::kLeftOut) Become(Position::kInStep);
  if (position_ == Position::kOnTheirList) ReviewTheirList();
  if (position_ == Position::kOnOwnList) ReviewOwnList();
  if (position_ == Position::kInStep || look_timer_.armed()) return;
  look_timer_.ArmAfter(ReviewPause(config()));
  for (std::optional<PoolRecord>* each : {&record_, &next_record_, &their_list_}) {
    if (*each) (*each)->ReadAgain();
  }
}

std::optional<PoolHistory> OtherProxies::TheirMigration(const PoolRecord* next) const {
  if (next != nullptr && next->found()) return next->found();
  if (position_ != Position::kOnTheirList) return record_ ? record_->found() : std::nullopt;
  // The other record may be only on servers that this proxy has yet to use.
  const bool leads_here =
      in_use_ && in_use_->migration && queued_ && in_use_->migration->new_id == queued_->Id();
  return leads_here ? in_use_ : std::nullopt;
}

void OtherProxies::ReviewTheirList() {
  if (!queued_ || !in_use_) return Become(Position::kInStep);
  if (in_use_->RestsOn(*queued_)) {
    history_.current = *queued_;
    news_.history_replaced = true;
    return Become(Position::kInStep);
  }
  const bool have_left = in_use_->migration && in_use_->migration->phase < Phase::kSweeping
                             ? in_use_->migration->old_id != history_.current.Id()
                             : !in_use_->RestsOn(history_.current);
  const bool have_stopped =
      loop_.engine().UnixSeconds() > in_use_until_ &&
      std::ranges::any_of(MonitorsOf(config().servers), &ServerMonitor::reachable);
  if ((have_left || have_stopped) && !topology_->config.is_tool) Become(Position::kInStep);
}

void OtherProxies::ReviewOwnList() {
  if (in_use_ && !in_use_->RestsOn(history_.current) && loop_.now() < heard_by_ &&
      loop_.engine().UnixSeconds() <= in_use_until_)
    return AdoptListInUse(*in_use_);
  unshared_.reset();
  Become(Position::kInStep);
}

bool OtherProxies::Follow(PoolHistory theirs) {
  if (!ChooseAmong(KnownServers(), theirs.current.servers)) return false;
  LogInfo(fmt::format(
      "pool {}: other proxies have been using another list, which this one keeps to until they "
      "have its own or have stopped",
      pool_));
  history_.current = theirs.current;
  news_.history_replaced = true;
  Become(Position::kOnTheirList);
  return true;
}

// A list that this process has kept from before is out of date, whether or not it can join.
bool OtherProxies::Join(const PoolHistory& found) {
  PoolHistory theirs = found;
  const std::vector<ServerConfig> known = KnownServers();
  news_.history_replaced |= std::exchange(history_.migration, {}).has_value();
  std::optional<Migration>& migration = theirs.migration;
  if (!migration || theirs.current.replicated != config().replicated ||
      !ChooseAmong(known, migration->old_servers) || !ChooseAmong(known, theirs.current.servers))
    return false;
  LogInfo(
      fmt::format("pool {}: other proxies are moving its keys, and this one joins them", pool_));
  phase_ = std::exchange(migration->phase, Phase::kAnnounced);
  history_ = theirs;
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
  // Once they have all handed over to its own list, nothing is copied any more.
  const Duration lag = FollowTime(config()) + 2 * ReviewPause(config()) + ClockTolerance(config());
  const bool all_know =
      std::chrono::milliseconds(loop_.engine().UnixMillis() - theirs.phase_entered_at) > lag;
  handed_over_here_ |=
      theirs.migration->phase >= (all_know ? Phase::kHandedOver : Phase::kSweeping);
  handed_over_here_ &= theirs.migration->new_id == history_.current.Id();
  SetApart(handed_over_here_ ? nullptr : &theirs, /*refused=*/true);
  Become(Position::kLeftOut);
}

void OtherProxies::Become(Position position) {
  context_.plan_changed |= std::exchange(position_, position) != position;
  handed_over_here_ &= position == Position::kLeftOut;
  if (position == Position::kOnOwnList || !unshared_) return;
  for (const std::string& key : std::exchange(*unshared_, {})) OnUnsharedWrite(key);
}

// If the others go on to move the key, they may copy an older value over it.
void OtherProxies::OnUnsharedWrite(const std::string& key) {
  if (!unshared_) return;
  if (position_ != Position::kOnOwnList) {
    ServerMonitor& deferred = monitor_of_(std::string(kDeferredPrefix) + pool_);
    key.empty() ? deferred.OweFlush() : deferred.Owe(key);
  } else if (unshared_->size() <= context_.max_owed_keys || key.empty()) {
    unshared_->insert(key);
  }
}

void OtherProxies::OnCaughtUp() {
  if (position_ == Position::kInStep || position_ == Position::kOnTheirList)
    SetApart(nullptr, /*refused=*/false);
}

// The keys that they keep or move elsewhere than this proxy does.
void OtherProxies::SetApart(const PoolHistory* theirs, bool refused) {
  std::vector<Membership> lists;
  decltype(set_apart_for_) cause;
  if (theirs != nullptr) {
    lists = {history_.current, theirs->current};
    if (const std::optional<Migration>& migration = theirs->migration)
      lists.push_back({theirs->current.replicated, migration->old_scheme, migration->old_servers});
    cause = {lists[1].Id(), lists.back().Id(), refused};
  }
  if (std::exchange(set_apart_for_, cause) == cause) return;
  elsewhere_ = {lists.empty() ? nullptr : KeysThatDiffer(lists), refused};
  context_.plan_changed = true;
}

void OtherProxies::WriteRecords() {
  const std::optional<Migration>& migration = history_.migration;
  // Until it has caught up, it would take the records back.
  if (!record_ || !knows_record_ || outdated_ || position_ != Position::kInStep ||
      !topology_->pools[index_].routed || (migration && migration->phase < phase_))
    return;
  if (migration) {
    established_at_ = {};
    record_->Write(history_, config());
    if (PoolRecord* next = NextRecord()) next->Write(history_, config());
  }
  if (topology_->config.is_tool) return;
  if (!renewal_timer_.armed())
    renewal_timer_.ArmAfter(Duration(std::chrono::seconds(RecordSeconds(config()))) / 8);
  if (loop_.now() < established_at_) return;
  const bool is_early = migration && migration->phase < Phase::kHandedOver;
  if (!own_list_)
    own_list_.emplace(context_, Kind::kInUse, pool_, history_.current.Id(),
                      MonitorsOf(is_early ? migration->old_servers : history_.current.servers));
  own_list_->Write(history_, config());
}

}  // namespace carpool
