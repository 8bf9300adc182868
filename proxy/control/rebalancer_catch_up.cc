// The part of Rebalancer that learns from a migration's record where the other proxies are.
#include <fmt/core.h>

#include <algorithm>

#include "proxy/control/rebalancer.h"
#include "proxy/runtime/log.h"

namespace carpool {
namespace {

// The other proxies follow the first one to the hand-over within this, by clocks a second apart.
constexpr int64_t kFollowSeconds = 3;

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

bool Rebalancer::MayBeBehind() const {
  return (record_ && !knows_record_) || outdated_ ||
         (history_.migration && history_.migration->phase < Phase::kHandedOver && !knows_marks_ &&
          !was_called_off_);
}

// The marks may yet show that the others have finished it.
bool Rebalancer::MayAbandon() const {
  return outdated_ && history_.migration &&
         (knows_marks_ || history_.migration->phase >= Phase::kHandedOver);
}

void Rebalancer::ReviewRecord() {
  if (!config().migrates() || history_.current.unresolved()) return;
  if (!record_) {
    record_.emplace(context_.monitors, context_.pool, history_.current.Id(),
                    MonitorsOf(history_.current.servers));
    knows_record_ = false;
    others_phase_ = Phase::kAnnounced;
  }
  if (left_out_ && knows_record_) ReviewLeftOut(*record_);
  if (knows_record_ || !record_->Read(config().migration_delay)) return;
  knows_record_ = true;
  const bool may_join = std::exchange(may_join_, false);
  const std::optional<PoolHistory>& found = record_->found();
  // Nobody carries on the one that it was stopped in, so they may be any number of changes ahead.
  outdated_ = may_join && queued_ && !found;
  if (!found || !found->migration) return;
  const Migration& theirs = *found->migration;
  const std::optional<Migration>& own = history_.migration;
  // In the last phase the old list no longer matters.
  if (theirs.new_id == record_->list() &&
      (theirs.phase == Phase::kSweeping || (own && own->old_id == theirs.old_id))) {
    others_phase_ = theirs.phase;
    if (may_join) JoinAnnouncement(found->phase_entered_at);
  } else if (may_join && !Join(*found)) {
    left_out_ = true;
    NoteHandOver(found);
    RefuseMovingKeys(found);
    LogWarning(
        fmt::format("pool {}: other proxies are moving keys to or from a server that is not listed "
                    "here, so this one refuses those keys meanwhile; list it as draining",
                    context_.pool));
  }
}

// It is left out until the records have expired, or it has been told of the servers that they name.
// A change of its own waits, since that would sweep servers which the others are still using.
void Rebalancer::ReviewLeftOut(MigrationRecord& record) {
  MigrationRecord* const next = NextRecord();
  const bool knows_next = next == nullptr || next->Read(config().migration_delay);
  if (!record.Read(config().migration_delay) || !knows_next) return;
  const std::optional<PoolHistory> found =
      next != nullptr && next->found() ? next->found() : record.found();
  NoteHandOver(found);
  left_out_ = found && (handed_over_here_ || !Join(*found));
  context_.monitors.plan_changed |= !left_out_;
  if (!left_out_) return;
  RefuseMovingKeys(found);
  if (timer_.armed()) return;
  timer_.ArmAfter(std::chrono::seconds(1));
  record.ReadAgain();
  if (next != nullptr) next->ReadAgain();
}

// Once they have all handed over to its own list, nothing is copied any more.
void Rebalancer::NoteHandOver(const std::optional<PoolHistory>& theirs) {
  if (!theirs || !theirs->migration || theirs->migration->new_id != history_.current.Id()) {
    handed_over_here_ = false;
    return;
  }
  const bool all_know = loop_.engine().UnixSeconds() > theirs->phase_entered_at + kFollowSeconds;
  handed_over_here_ |=
      theirs->migration->phase >= (all_know ? Phase::kHandedOver : Phase::kSweeping);
}

void Rebalancer::RefuseMovingKeys(const std::optional<PoolHistory>& theirs) {
  std::vector<Membership> lists;
  std::pair<uint64_t, uint64_t> ids;
  if (theirs && theirs->migration && !handed_over_here_) {
    const Migration& migration = *theirs->migration;
    ids = {migration.old_id, migration.new_id};
    lists = {history_.current,
             theirs->current,
             {theirs->current.replicated, migration.old_scheme, migration.old_servers}};
  }
  if (std::exchange(refused_for_, ids) == ids) return;
  moves_elsewhere_ = lists.empty() ? nullptr : KeysThatDiffer(lists);
  context_.monitors.plan_changed = true;
}

// A list that this process has kept from before is out of date, whether or not it can join.
bool Rebalancer::Join(const PoolHistory& found) {
  PoolHistory theirs = found;
  std::vector<ServerConfig> known = config().servers;
  if (queued_) known.insert(known.end(), queued_->servers.begin(), queued_->servers.end());
  if (const std::optional<Migration> own = std::exchange(history_.migration, {})) {
    known.insert(known.end(), own->old_servers.begin(), own->old_servers.end());
    awaits_topology_ = context_.monitors.plan_changed = true;
  }
  std::optional<Migration>& migration = theirs.migration;
  if (!migration || theirs.current.replicated != config().replicated ||
      !ChooseAmong(known, migration->old_servers) || !ChooseAmong(known, theirs.current.servers))
    return false;
  awaits_topology_ = context_.monitors.plan_changed = true;
  LogInfo(fmt::format("pool {}: other proxies are moving its keys, and this one joins them",
                      context_.pool));
  history_.current = theirs.current;
  others_phase_ = std::exchange(migration->phase, Phase::kAnnounced);
  BeginMigration(*migration);
  JoinAnnouncement(theirs.phase_entered_at);
  return true;
}

// A whole announcement of its own would end after the others have begun to copy, and it would
// delete those copies.
void Rebalancer::JoinAnnouncement(int64_t entered_at) {
  if (others_phase_ != Phase::kAnnounced || !history_.migration ||
      history_.migration->phase != Phase::kAnnounced || entered_at >= history_.phase_entered_at)
    return;
  history_.phase_entered_at = std::max<int64_t>(entered_at, 0);
  resumes_phase_ = true;
  phase_began_ = loop_.now() - TimeInPhase();
}

void Rebalancer::WriteRecords(const Migration& migration) {
  // Until it has caught up, it would take the record back.
  if (!record_ || !layout().routed || migration.phase < others_phase_) return;
  record_->Write(history_, config().migration_delay);
  if (MigrationRecord* next = NextRecord()) next->Write(history_, config().migration_delay);
}

MigrationRecord* Rebalancer::NextRecord() {
  if (!queued_) return nullptr;
  if (!next_record_) {
    Servers shared;
    for (const ServerConfig& server : queued_->servers) {
      if (std::ranges::count(topology_->servers, server.id(), &Topology::Server::id) > 0)
        shared.push_back(&monitor_of_(server.id()));
    }
    next_record_.emplace(context_.monitors, context_.pool, queued_->Id(), shared);
  }
  return &*next_record_;
}

}  // namespace carpool
