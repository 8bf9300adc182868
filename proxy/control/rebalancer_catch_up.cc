// The part of Rebalancer that learns from a migration's record where the other proxies are.
#include <fmt/core.h>

#include <algorithm>

#include "proxy/control/rebalancer.h"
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

bool Rebalancer::MayBeBehind() const {
  return (record_ && !knows_record_) || outdated_ ||
         (history_.migration && history_.migration->phase < Phase::kHandedOver && !knows_marks_);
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
                    MonitorsOf(history_.current.servers), config().migration_delay);
    knows_record_ = false;
    others_phase_ = Phase::kAnnounced;
  }
  if (knows_record_ || !record_->Read()) return;
  knows_record_ = true;
  const bool may_join = std::exchange(may_join_, false);
  const std::optional<Migration>& theirs = record_->found();
  const std::optional<Migration>& own = history_.migration;
  // Nobody carries on the one that it was stopped in, so they may be any number of changes ahead.
  outdated_ = may_join && queued_ && !theirs;
  if (!theirs) return;
  // In the last phase the old list no longer matters.
  if (theirs->phase == Phase::kSweeping || (own && own->old_id == theirs->old_id)) {
    others_phase_ = theirs->phase;
  } else if (may_join) {
    Join(*theirs);
  }
}

// A list that this process has kept from before is out of date, whether or not it can join.
void Rebalancer::Join(Migration theirs) {
  std::vector<ServerConfig> known = config().servers;
  if (const std::optional<Migration> own = std::exchange(history_.migration, {}))
    known.insert(known.end(), own->old_servers.begin(), own->old_servers.end());
  awaits_topology_ = context_.monitors.plan_changed = true;
  if (!ChooseAmong(known, theirs.old_servers)) {
    return LogWarning(
        fmt::format("pool {}: other proxies are moving keys from a server that is not listed here, "
                    "and will miss this one's writes until they hand over; list it as draining",
                    context_.pool));
  }
  LogInfo(fmt::format("pool {}: other proxies are moving its keys, and this one joins them",
                      context_.pool));
  others_phase_ = std::exchange(theirs.phase, Phase::kAnnounced);
  BeginMigration(std::move(theirs));
}

}  // namespace carpool
