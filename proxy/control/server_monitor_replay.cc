// The part of ServerMonitor that sends a server its owed deletes and flushes.
#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "proxy/control/server_monitor.h"
#include "proxy/core/marks.h"
#include "proxy/runtime/log.h"

namespace carpool {
namespace {

constexpr size_t kReplayBatchKeys = 4096;
constexpr Duration kShortestRefusalPause = std::chrono::milliseconds(250);
constexpr Duration kLongestRefusalPause = std::chrono::seconds(10);

constexpr const char* kFlushAdvice =
    "it is owed a flush_all, which it refuses. Restart it empty; or set debt_overflow: "
    "accept_stale, if what it holds is harmless";
constexpr const char* kFlushAdviceForProxy =
    "it is owed a flush_all, which it refuses. Let it take one (allow_flush: true); or flush the "
    "servers behind it, and set debt_overflow: accept_stale";

}  // namespace

// If it has many keys to drop, that takes several rounds, which leave room for clients' writes.
void ServerMonitor::Sweep() {
  const auto is_full = [this] { return owed_.owed_keys() > context_.max_owed_keys / 2; };
  while (scan_->keys_left() > 0 && !scan_->failing() && !is_full()) {
    for (const std::string& key : scan_->TakeBatch()) owed_.Owe(key);
  }
  if (scan_->refused()) OweFlush();
  if (!owed_.sweeps().empty()) {
    if (scan_->failing()) return Fail("it does not finish the list of its keys");
    if (!scan_->done() && !is_full()) return;
    if (scan_->done() && scan_->keys_left() == 0) owed_.EndSweep();
  }
  scan_.reset();
  CheckMarks();
}

void ServerMonitor::Replay() {
  // New owed deletes wait behind the last batch, or under steady writes there would be no last.
  if (stage_ == Stage::kBacklog && owed_.owed_keys() <= kReplayBatchKeys) stage_ = Stage::kClosing;
  const OwedDeletes::DeleteBatch& batch =
      owed_.BeginBatch(stage_ == Stage::kBacklog ? kReplayBatchKeys : owed_.owed_keys());
  if (stage_ != Stage::kBacklog) in_batch_ = std::exchange(held_, {});
  for (const std::string& refilled : refill_marks_.refilled()) {
    if (batch.flush) context_.refilled_stale.emplace_back(refilled, "");
    for (const std::string& key : batch.keys) context_.refilled_stale.emplace_back(refilled, key);
  }
  // One that refuses its own flush must not bring theirs about again at each probe.
  if (batch.flush && !refill_marks_.refilled().empty()) refill_marks_.Dismiss();

  std::vector<Request> requests;
  if (batch.flush && traits().takes_flush) {
    if (!refused_last_flush_) LogWarning(fmt::format("flushing server {}", server_.id));
    requests.push_back({.command = Command::kFlushAll});
  }
  const Source source = server_.Has(role::kBroadcasts) ? Source::kBroadcast : Source::kClient;
  for (const auto* keys : {&batch.keys, &batch.doubted_keys}) {
    for (const std::string& key : *keys) requests.push_back(DeleteFor(traits(), key, source));
  }
  late_writes_.AppendChecks(RefillableReplicas(), requests);
  if (batch.flush && owed_.refuses_flush() && server_.Has(role::kReplica))
    requests.push_back(KeepFromBeingCopied());
  if (requests.empty()) return OnResult({});
  connection_.Begin(server_, std::move(requests));
}

// Other proxies may go on using it for hours, and must copy nothing old from it. But the mark alone
// must not keep it from being empty, as when it lands just after a restart.
Request ServerMonitor::KeepFromBeingCopied() {
  marked_flushing_ = usage_[kUsedItems] > (marked_flushing_ ? 1U : 0U);
  if (!marked_flushing_) return {.command = Command::kDelete, .key = kFlushingKey};
  return {.command = Command::kSet, .key = kFlushingKey, .ttl = kMarkSeconds};
}

// Those whose refill from this server can be told by its mark.
std::vector<std::string> ServerMonitor::RefillableReplicas() const {
  if (!server_.Has(role::kReplica) || !traits().has_meta) return {};
  return context_.other_replicas(server_.id);
}

void ServerMonitor::OnResult(const ControlConnection::Result& result) {
  if (!result.error.empty()) return Fail(result.error);
  const bool flush_refused = NoteRefusals(result);
  NoteLateCopies(result);
  owed_.EndBatch(/*confirmed=*/true, flush_refused);
  late_writes_.ForgetEnded();
  context_.status_changed = true;
  // It still gets its deletes, with each probe.
  if (flush_refused && (stage_ != Stage::kBacklog || owed_.owed_keys() == 0))
    return Fail(traits().is_proxy ? kFlushAdviceForProxy : kFlushAdvice);
  Release(in_batch_);
  if (stage_ == Stage::kClosing) owed_.sweeps().empty() ? RecoverOrStandBy() : Suspend();
  Schedule();
}

bool ServerMonitor::NoteRefusals(const ControlConnection::Result& result) {
  const OwedDeletes::DeleteBatch& batch = owed_.batch();
  size_t place = 0;
  if (batch.flush) {
    refused_last_flush_ = traits().takes_flush && result.refusals.contains(place++);
    NoteWhetherItFlushes(traits().takes_flush && !refused_last_flush_);
  }
  const bool flush_refused = batch.flush && owed_.refuses_flush();
  incarnation_ += static_cast<int>(batch.flush);
  if (batch.flush && !flush_refused) context_.flushed.push_back(server_.id);
  bool too_many = false;
  for (const auto* keys : {&batch.keys, &batch.doubted_keys}) {
    const bool doubted = keys == &batch.doubted_keys;
    for (const std::string& key : *keys) {
      const bool removed = result.succeeded.contains(place);
      const auto refusal = result.refusals.find(place++);
      if (refusal == result.refusals.end()) {
        if (server_.Has(role::kSeveralHomes))
          context_.replayed.push_back({server_.id, key, removed});
      } else if (doubted || owed_.doubted_keys() <= context_.max_owed_keys) {
        Doubt(key, OwedDeletes::kRefusalDoubt);
        RetryRefusedDeletes(refusal->second);
      } else {
        too_many = true;
      }
    }
  }
  if (!refusal_timer_.armed()) refusal_pause_ = {};
  if (too_many) OnTooManyOwed();
  return flush_refused;
}

void ServerMonitor::NoteLateCopies(const ControlConnection::Result& result) {
  const LateWrites::Copies copies = late_writes_.ReadChecks(result);
  for (const std::string& key : copies.keys) context_.doubts_ended.emplace_back(server_.id, key);
  std::ranges::copy(copies.refilled, std::back_inserter(context_.refilled_stale));
}

void ServerMonitor::RetryRefusedDeletes(const std::string& words) {
  if (refusal_timer_.armed()) return;
  if (refusal_pause_ == Duration()) {
    LogWarning(fmt::format(
        "server {} answers a delete with '{}'; such keys read as misses until it takes one",
        server_.id, words));
  }
  refusal_pause_ = std::clamp(2 * refusal_pause_, kShortestRefusalPause, kLongestRefusalPause);
  refusal_timer_.ArmAfter(refusal_pause_);
}

void ServerMonitor::NoteWhetherItFlushes(bool flushes) {
  // Until now, the record of owed deletes has left deletes to a flush.
  if (!flushes && !owed_.refuses_flush()) unrecorded_at_ = context_.loop.now();
  owed_.set_refuses_flush(!flushes);
}

}  // namespace carpool
