#include "tools/replicator/memcached/local_memcached.h"

#include <algorithm>
#include <utility>

#include "protocol/tokens.h"
#include "proxy/runtime/version.h"
#include "tools/replicator/peers/auth_token.h"

namespace carpool::replicator {
namespace {

constexpr auto kAuditInterval = std::chrono::microseconds(CasClock::kResolution);
constexpr int kAuditsPerIdlePoll = 10;
// A checkpoint's line can be dropped like any other.
constexpr auto kCheckpointPatience = std::chrono::milliseconds(25);

std::pair<std::string_view, std::string_view> SplitStat(std::string_view line) {
  NextToken(line);
  const std::string_view name = NextToken(line);
  return {name, line};
}

// A worker's drops are never announced to the watcher, and skips only before the next line.
uint64_t LostLines(std::map<std::string, std::string, std::less<>>& stats) {
  uint64_t dropped = 0;
  uint64_t skipped = 0;
  ParseExact(stats["log_worker_dropped"], dropped);
  ParseExact(stats["log_watcher_skipped"], skipped);
  return dropped + skipped;
}

}  // namespace

LocalMemcached::LocalMemcached(Loop& loop, const Options& options, Metrics& metrics,
                               const Address& address, Observer& observer)
    : loop_(loop),
      options_(options),
      metrics_(metrics),
      address_(address),
      observer_(observer),
      checkpoint_prefix_(std::string(kPrivatePrefix) + std::to_string(RandomNumber()) + ":") {
  connection_.Open(address);
  FindListeners();
  AskStats("", [this](Statistics& stats) {
    release_ = stats["version"];
    lost_lines_ = LostLines(stats);
    if (uint32_t uptime = 0; ParseExact(stats["uptime"], uptime)) {
      const Version now = WallClock();
      versions_.set_server_start(now - std::min(now, (uptime + Version{1}) * kVersionsPerSecond));
    }
  });
  AskStats("settings", [this](Statistics& settings) {
    if (const MemcachedVersion version = ParseVersion(release_);
        version != MemcachedVersion() && version < kFirstWithMeta)
      return Lose("it would run the values of `ms` as commands; use 1.6.18 or later", true);
    if (settings["cas_enabled"] == "no") return Lose("it keeps no cas values; drop -C", true);
    if (settings["dump_enabled"] == "no") return Lose("it refuses metadump; drop -X", true);
    if (settings["lru_crawler"] == "no")
      return Lose("it has no crawler; drop no_lru_crawler", true);
    watcher_.Start();
  });
}

void LocalMemcached::AskStats(std::string_view topic, std::function<void(Statistics&)> then) {
  connection_.Send({.command = Command::kStats, .key = topic});
  connection_.Expect([then = std::move(then), stats = Statistics()](const auto& answer) mutable {
    if (answer.last) return then(stats);
    stats.emplace(SplitStat(answer.reply.line));
  });
}

void LocalMemcached::FindListeners() {
  connection_.Send({.command = Command::kStats, .key = "conns"});
  connection_.Expect(
      [this, address = std::string()](const MemcachedClient::Answer& answer) mutable {
        const auto [name, value] = SplitStat(answer.reply.line);
        if (name.ends_with(":addr")) address = value;
        if (value == "conn_listening" && address.starts_with("tcp")) {
          listeners_.push_back(address.substr(address.find(':') + 1));
        }
      });
}

void LocalMemcached::OnWatching() {
  Settle([this] {
    // The answers to the checkpoints come before this one's.
    AskStats("", [this](Statistics& /*stats*/) {
      if (!versions_.cas_clock().started()) return Lose("it has no memory to store an item");
      reported_cas_ = audited_cas_ = versions_.cas_clock().latest_cas();
      audit_.ArmAfter(kAuditInterval);
      observer_.OnReady();
    });
  });
}

void LocalMemcached::OnLogged(const Change& change) {
  const bool stored = change.kind == Change::Kind::kStored;
  if (IsPrivate(change.key)) {
    if (!change.key.starts_with(checkpoint_prefix_)) return;
    if (stored) own_writer_ = change.writer;
    uint64_t number = 0;
    ParseExact(change.key.substr(checkpoint_prefix_.size()), number);
    if (first_awaited_ != 0 && number >= first_awaited_) OnCheckpointLogged();
    return;
  }
  active_ = true;
  if (stored && change.writer == own_writer_) return;
  if (!IsSpellable(change.key)) return metrics_.Count(Event::kSkippedKey);
  if (change.kind != Change::Kind::kRefused) return Announce(change);
  // The line does not name the writer, and a copy that is refused here must not come back to its
  // source as a delete. After one more round trip we know whether a store of ours was refused.
  if (options_.mark != 0) return;
  connection_.Send({.command = Command::kMetaNoop});
  connection_.Expect([this, key = std::string(change.key), time = change.time](const auto&) {
    if (time > last_refusal_) Announce({Change::Kind::kDeleted, key, time});
  });
}

void LocalMemcached::Announce(Change change) {
  metrics_.Count(Event::kChangeSeen);
  change.time = versions_.OnChange(change.key, change.time);
  observer_.OnChange(change);
}

// The log thread visits memcached's workers in turn. Between the lines of two checkpoints, the
// second sent after the first was seen, it has visited them all.
void LocalMemcached::Settle(std::function<void()> then) {
  const bool under_way = first_awaited_ != 0;
  waiters_.push_back({checkpoints_logged_ + (under_way ? 3 : 2), std::move(then)});
  if (under_way) return;
  first_awaited_ = checkpoints_sent_ + 1;
  mute_.Feed();
  SendCheckpoint();
}

void LocalMemcached::SendCheckpoint() {
  const std::string key = checkpoint_prefix_ + std::to_string(++checkpoints_sent_);
  connection_.Send(StoreRequest({.key = key, .deleted = true}, options_.mark));
  // It has expired already, but would count as an item until something looked at it.
  connection_.Send(MetaRequest(Command::kMetaDelete, key));
  connection_.Expect([this, sent = WallClock()](const MemcachedClient::Answer& answer) {
    if (answer.index == 0 && answer.reply.kind == ReplyKind::kMetaDone) {
      versions_.cas_clock().OnCheckpoint(answer.reply.outcome.cas, sent, WallClock());
    }
    if (answer.last && first_awaited_ != 0) resend_.ArmAfter(kCheckpointPatience);
  });
}

void LocalMemcached::OnCheckpointLogged() {
  ++checkpoints_logged_;
  first_awaited_ = 0;
  resend_.Cancel();
  mute_.Stop();
  if (waiters_.back().checkpoints > checkpoints_logged_) {
    first_awaited_ = checkpoints_sent_ + 1;
    mute_.Feed();
    SendCheckpoint();
  }
  while (!waiters_.empty() && waiters_.front().checkpoints <= checkpoints_logged_) {
    const std::function<void()> then = std::move(waiters_.front().then);
    waiters_.pop_front();
    then();
  }
}

void LocalMemcached::Audit() {
  if (std::exchange(active_, false) || lines_lost_) {
    Settle([this] { AskStats("", [this](Statistics& stats) { Review(stats, true); }); });
  } else if (++idle_audits_ % kAuditsPerIdlePoll == 0) {
    AskStats("", [this](Statistics& stats) { Review(stats, false); });
  } else {
    audit_.ArmAfter(kAuditInterval);
  }
}

// A loss is acted on at the next audit, whose checkpoints are sure to come after it.
void LocalMemcached::Review(Statistics& stats, bool settled) {
  audit_.ArmAfter(kAuditInterval);
  const CasClock& cas_clock = versions_.cas_clock();
  if (settled && std::exchange(lines_lost_, false)) {
    // A bootstrap overruns the log with its own stores, which nobody needs to hear of.
    if (cas_clock.OthersStoredSince(reported_cas_)) observer_.OnGap(reported_cas_);
    reported_cas_ = audited_cas_ = cas_clock.latest_cas();
  }
  if (const uint64_t lost = LostLines(stats); lost != lost_lines_) {
    // `stats reset` takes the count back to zero.
    metrics_.Count(Event::kLineLost, lost > lost_lines_ ? lost - lost_lines_ : lost);
    lost_lines_ = lost;
    lines_lost_ = true;
  } else if (settled) {
    // One audit behind, since the counts trail the lines.
    reported_cas_ = std::exchange(audited_cas_, cas_clock.latest_cas());
  }
}

void LocalMemcached::Lose(const std::string& reason, bool lasting) {
  connection_.Close();
  watcher_.Close();
  observer_.OnLost(reason, lasting);
}

}  // namespace carpool::replicator
