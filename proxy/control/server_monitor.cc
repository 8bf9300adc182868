#include "proxy/control/server_monitor.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "proxy/runtime/log.h"

namespace carpool {
namespace {

constexpr Duration kPollRetry = std::chrono::milliseconds(250);

}  // namespace

ServerMonitor::ServerMonitor(MonitorContext& context, const std::string& id)
    : Task(context.loop, Phase::kUpstreams),
      context_(context),
      server_{.id = id},
      health_(context.loop.now()),
      owed_(id, context.journal),
      connection_(context.loop,
                  [this](const ControlConnection::Result& result) { OnResult(result); }),
      probe_timer_(context.loop, [this] { Schedule(); }),
      doubt_timer_(context.loop, [this] { OnDoubtSettled(OwedDeletes::kInheritedDoubt); }),
      refusal_timer_(context.loop, [this] { OnDoubtSettled(OwedDeletes::kRefusalDoubt); }),
      unrecorded_at_(context.loop.now()),
      survey_(context.loop, [this](const std::string& error) { OnSurveyed(error); }),
      poll_timer_(context.loop, [this] { Poll(); }) {}

void ServerMonitor::Assign(const Topology::Server& server) {
  const bool arrives = !std::exchange(assigned_, true);
  const bool moved = server.addresses != server_.addresses;
  const bool was_unresolved = server_.addresses.empty();
  server_ = server;
  if (moved) survey_.HangUp();
  if (arrives && owed_.clear() && !server.addresses.empty()) {
    // Nothing speaks against it, so it need not wait for a probe.
    Recover();
  } else if (arrives || (moved && (was_unresolved || !health_.up()))) {
    health_.Suspend(context_.loop.now());
    ScheduleProbe();
  }
  notes_.Update();
  Poll();
}

void ServerMonitor::Unassign() {
  assigned_ = false;
  health_.Suspend(context_.loop.now());
  ScheduleProbe();
}

void ServerMonitor::OnOutage(const Outage& outage) {
  if (assigned_ && health_.up() && outage.outages_seen == health_.outages()) Fail(outage.reason);
}

void ServerMonitor::OnOwedDelete(const OwedDelete& owed) {
  Record(owed);
  context_.figures_changed = true;
  const bool at_once =
      owed.at_once && !owed.key.empty() && owed_.doubted_keys() < context_.max_owed_keys;
  if (at_once && owed.doubt == 0) {
    Doubt(owed.key, OwedDeletes::kSettledDoubt);
    owed_.Settle(OwedDeletes::kSettledDoubt);
    context_.status_changed = true;
  }
  // A broadcast waits only to keep the owed delete of a server in service within bounds.
  const bool is_delivered = stage_ == Stage::kServing || stage_ == Stage::kClosing ||
                            stage_ == Stage::kStandby || readmission_.refuses();
  const bool waits = assigned_ && !at_once && is_delivered &&
                     (!owed.broadcast || owed_.owed_keys() > context_.max_owed_keys);
  (waits ? held_ : context_.acks).push_back(owed.ack);
  if (waits && stage_ == Stage::kDown)
    probe_timer_.ArmAt(readmission_.NextProbe(context_.loop.now(), /*awaited=*/true));
  Schedule();
}

void ServerMonitor::Restore(const Journal::Entry& entry) {
  if (entry.in_doubt) late_writes_.Restore(entry.key, entry.late_writes, /*unwatched=*/true);
  owed_.Restore(entry);
}

void ServerMonitor::Inherit(Journal::Entry entry) {
  if (entry.key.empty() && !entry.late_writes.empty()) return SweepBeforeUse(entry.late_writes);
  if (entry.key.empty()) return assigned_ ? FlushBeforeUse() : OweFlush();
  if (entry.in_doubt) {
    late_writes_.Restore(entry.key, entry.late_writes, /*unwatched=*/false);
    entry.late_writes = late_writes_.Describe(entry.key);
  }
  context_.journal->Add(entry);
  owed_.Restore(entry);
  if (!assigned_) return;
  Owe(entry.key);
  if (entry.in_doubt && health_.up()) doubt_timer_.ArmAfter(kLongestDoubt);
}

void ServerMonitor::Owe(const std::string& key) {
  // Until it has been deleted, it must not be copied back to where it came from.
  Record({.key = key, .doubt = OwedDeletes::kSettledDoubt});
  context_.figures_changed = true;
  OnDoubtSettled(OwedDeletes::kSettledDoubt);
}

void ServerMonitor::OweFlush() {
  owed_.OweFlush();
  unrecorded_at_ = context_.loop.now();
}

void ServerMonitor::FlushBeforeUse() {
  OweFlush();
  Suspend();
}

void ServerMonitor::SweepBeforeUse(const std::string& history) {
  // This ends any batch, which may have had a flush.
  Suspend();
  owed_.OweSweep(history);
}

void ServerMonitor::Suspend() {
  if (reachable()) reached_at_ = context_.loop.now();
  health_.Suspend(context_.loop.now());
  ScheduleProbe();
}

void ServerMonitor::Record(const OwedDelete& owed) {
  if (owed.key.empty()) return OweFlush();
  if (owed.doubt != 0) {
    if (owed.raced_mark)
      late_writes_.Add(owed.key, *owed.raced_mark, context_.loop.now() - server_.timeout);
    Doubt(owed.key, owed.doubt);
    context_.status_changed = true;
  }
  // While it is in service the owed deletes are bounded by the writes that wait for their acks.
  if (health_.up() || owed_.owed_keys() < context_.max_owed_keys || owed_.covers(owed.key)) {
    return owed_.Owe(owed.key);
  }
  OnTooManyOwed();
}

void ServerMonitor::Doubt(const std::string& key, uint64_t doubt) {
  owed_.Doubt(key, doubt, late_writes_.Describe(key));
}

void ServerMonitor::OnTooManyOwed() {
  const bool flushes = server_.debt_overflow == DebtOverflow::kFlush;
  if (flushes) OweFlush();
  if (std::exchange(overflowed_, true)) return;
  const char* fate = owed_.refuses_flush() ? "must be empty" : "will be flushed";
  LogWarning(fmt::format("server {} is owed more than {} deletes, so it {} when it returns",
                         server_.id, context_.max_owed_keys,
                         flushes ? fate : "may serve stale values"));
}

void ServerMonitor::OnDoubtSettled(uint64_t doubt) {
  owed_.Settle(doubt);
  Schedule();
}

ServerStatus ServerMonitor::Status() {
  return {.up = health_.up(),
          .outages = health_.outages(),
          .up_since = health_.up_since(),
          .in_doubt = owed_.InDoubt(),
          .owed_keys = owed_.owed_keys(),
          .traits = traits(),
          .usage = usage_,
          .notes = notes_.all(),
          .last_outage = notes_.last_outage()};
}

// As a task, so that the owed deletes of one turn share a batch.
void ServerMonitor::Run() {
  if (scan_ != nullptr) return Sweep();
  if (!assigned_ || connection_.busy() || stage_ == Stage::kProbing || server_.addresses.empty())
    return;
  if (stage_ == Stage::kDown) {
    if (probe_timer_.armed()) return;
    stage_ = Stage::kProbing;
    held_before_probe_ = held_.size();
    readmission_.OnProbe(context_.loop.now());
    survey_.Begin(server_);
  } else if (stage_ == Stage::kStandby && !probe_timer_.armed()) {
    stage_ = Stage::kClosing;
    Replay();
  } else if (stage_ == Stage::kBacklog || owed_.due()) {
    Replay();
  } else {
    connection_.HangUp();
  }
}

void ServerMonitor::RecoverOrStandBy() {
  const Instant return_at = readmission_.OnReplayed(context_.loop.now());
  if (return_at > context_.loop.now()) {
    stage_ = Stage::kStandby;
    refill_marks_.Forget();
    return probe_timer_.ArmAt(return_at);
  }
  LogInfo(fmt::format("server {} is up", server_.id));
  Recover();
  Poll();
}

void ServerMonitor::Recover() {
  stage_ = Stage::kServing;
  refill_marks_.Forget();
  health_.OnRecovery(context_.loop.now());
  overflowed_ = false;
  notes_.OnRecovery();
  if (owed_.has_doubt(OwedDeletes::kInheritedDoubt)) doubt_timer_.ArmAfter(kLongestDoubt);
}

void ServerMonitor::Fail(const std::string& reason) {
  if (reachable()) reached_at_ = context_.loop.now();
  notes_.OnFailure(reason, health_.up(), context_.loop.engine().UnixSeconds());
  const bool was_up = health_.up();
  health_.OnFailure(context_.loop.now());
  ScheduleProbe();
  if (!was_up || !server_.Has(role::kReplica)) return;
  readmission_.OnOutage(health_.next_probe());
  probe_timer_.ArmAt(context_.loop.now());
}

void ServerMonitor::OnProbeFailed(const std::string& reason) {
  if (!server_.Has(role::kReplica)) return Fail(reason);
  const Instant now = context_.loop.now();
  // Another of its addresses may have been silent first, and no write should wait for that.
  const bool refused = survey_.refused() && now - readmission_.probed_at() < server_.timeout;
  // It may have returned since this probe began.
  std::vector<OwedDeleteAck> later;
  for (; refused && held_.size() > held_before_probe_; held_.pop_back())
    later.push_back(held_.back());
  Fail(reason);
  held_.assign(later.rbegin(), later.rend());
  readmission_.OnFailedProbe(now, refused, server_.timeout);
  probe_timer_.ArmAt(readmission_.NextProbe(now, /*awaited=*/!held_.empty()));
}

void ServerMonitor::ScheduleProbe() {
  const Stage left = std::exchange(stage_, Stage::kDown);
  if (left == Stage::kServing || left == Stage::kStandby) refill_marks_.OnOutage();
  readmission_.Interrupt();
  ++incarnation_;
  refill_marks_.Forget();
  connection_.HangUp();
  owed_.EndBatch(/*confirmed=*/false);
  Release(in_batch_);
  Release(held_);
  probe_timer_.ArmAt(health_.next_probe());
  doubt_timer_.Cancel();
  survey_.HangUp();
  scan_.reset();
  context_.status_changed |= left != Stage::kProbing;
}

void ServerMonitor::Release(std::vector<OwedDeleteAck>& acks) {
  context_.acks.insert(context_.acks.end(), acks.begin(), acks.end());
  acks.clear();
}

void ServerMonitor::OnLostKeys() {
  ++incarnation_;
  context_.status_changed = true;
}

void ServerMonitor::Poll() {
  if (!health_.up()) return;
  poll_timer_.ArmAfter(server_.poll);
  if (!survey_.busy()) survey_.Begin(server_);
}

void ServerMonitor::OnSurveyed(const std::string& error) {
  if (reachable() || error.empty()) reached_at_ = context_.loop.now();
  context_.status_changed |= !std::exchange(surveyed_, true);
  context_.status_changed |= std::exchange(answers_, error.empty()) != error.empty();
  context_.status_changed |=
      server_.Has(role::kReplica) && (round_trip() > kSlowMargin) != notes_.slow();
  if (survey_.MayHaveLostKeys()) OnLostKeys();
  if (error.empty()) {
    const bool was_empty = bytes() == 0;
    context_.usage_changed |= usage_ != survey_.usage();
    if (server_.Has(role::kReplica) && usage_[kUsedBytes] != survey_.usage()[kUsedBytes]) {
      (was_empty ? context_.status_changed : context_.figures_changed) = true;
    }
    usage_ = survey_.usage();
    notes_.OnSurveyed(traits());
    NoteWhetherItFlushes(traits().takes_flush && !refused_last_flush_);
  }
  // A failed poll is no evidence: only traffic takes a server out. But a migration would give it
  // up.
  if (!error.empty() && health_.up()) poll_timer_.ArmAfter(std::min(server_.poll, kPollRetry));
  if (stage_ != Stage::kProbing) return;
  if (!error.empty()) return OnProbeFailed(error);
  if (owed_.owes_flush() && owed_.refuses_flush() &&
      (server_.debt_overflow == DebtOverflow::kAcceptStale ||
       survey_.HasNothingFrom(unrecorded_at_))) {
    owed_.CancelFlush();
  }
  const KeyTest is_old = context_.old_keys(server_.id, owed_.sweeps());
  if (!is_old) OweFlush();
  if (owed_.sweeps().empty()) return CheckMarks();
  scan_ = std::make_unique<SecureScan>(
      context_.loop, server_,
      [is_old](std::string_view key, uint64_t /*cas*/) { return is_old(key); },
      [this] { Schedule(); });
}

void ServerMonitor::CheckMarks() {
  refill_marks_.Check(owed_.clear() ? std::vector<std::string>() : RefillableReplicas(),
                      std::bind_front(&ServerMonitor::OnMarksChecked, this));
}

void ServerMonitor::OnMarksChecked(const std::string& error) {
  if (!error.empty()) return Fail(error);
  stage_ = Stage::kBacklog;
  Schedule();
}

}  // namespace carpool
