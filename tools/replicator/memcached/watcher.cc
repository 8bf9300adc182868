#include "tools/replicator/memcached/watcher.h"

#include <utility>

namespace carpool::replicator {
namespace {

// The part after the point counts microseconds, and has no leading zeros: 7.5 is 7.000005.
Version ParseLogTime(std::string_view text) {
  const size_t point = text.find('.');
  uint64_t seconds = 0;
  uint64_t micros = 0;
  ParseExact(text.substr(0, point), seconds);
  ParseExact(text.substr(point + 1), micros);
  return seconds * kVersionsPerSecond + micros;
}

}  // namespace

void Watcher::Start() {
  Dial(address_);
  Ask();
}

void Watcher::Ask() {
  Write("watch mutations");
  if (sees_deletions_) Write(" deletions");
  if (nudge_interval_ > Duration()) Write(" connevents");
  Write("\r\n");
}

void Watcher::OnVerdict(std::string_view line) {
  if (line == "ERROR" && std::exchange(sees_deletions_, false)) return Ask();
  if (line != "OK") {
    lasting_ = !line.starts_with("WATCHER_");
    const std::string hint = line.ends_with("not allowed") ? "; start it without -W" : "";
    return Fail("it refuses to be watched (" + std::string(line.substr(0, 100)) + ")" + hint);
  }
  watching_ = true;
  watchdog().Stop();
  if (nudge_interval_ > Duration()) nudge_timer_.ArmAfter(nudge_interval_);
  observer_.OnWatching();
}

void Watcher::OnLine(std::string_view line) {
  if (!watching_) return OnVerdict(line);
  // Silence is normal here. The node finds a dead watcher by its checkpoints.
  watchdog().Stop();
  if (line.starts_with("skipped=")) return observer_.OnLinesSkipped();

  Fields fields(line);
  Change change{.time = ParseLogTime(fields.Text("ts="))};
  const std::string_view type = fields.Text("type=");
  if (type != "item_store" && type != "deleted") return;
  saw_change_ = true;
  fields.Key(key_);
  change.key = key_;
  if (type == "deleted") {
    change.kind = Change::Kind::kDeleted;
  } else if (const std::string_view status = fields.Text("status="); status == "stored") {
    change.writer = fields.Number("cfd=");
    change.bytes = fields.Number("size=");
  } else if (status == "too_large" || status == "no_memory") {
    change.kind = Change::Kind::kRefused;
  } else {
    return;
  }
  observer_.OnLogged(change);
}

// With nothing to log, memcached's log thread sleeps ever longer, up to a second, and then reports
// a change that late or loses a burst. Opening or closing a connection gives it a line to log.
void Watcher::OnNudgeDue() {
  nudge_timer_.ArmAfter(nudge_interval_);
  if (std::exchange(saw_change_, false)) return;
  nudge_.stream = nudge_.stream ? nullptr : loop().engine().Connect(address_, nudge_);
}

}  // namespace carpool::replicator
