#include "tools/replicator/peers/outbox.h"

#include <algorithm>
#include <utility>

#include "proxy/runtime/log.h"
#include "tools/replicator/peers/wire.h"

namespace carpool::replicator {
namespace {

// Changes and offers each have their own, so that a bootstrap does not hold up the changes.
constexpr size_t kWindowBatches = 4;
static_assert(2 * kWindowBatches < kMaxOpenBatches);

// Values can have grown since they were measured. Beyond this they wait for another batch.
constexpr size_t kOverfullBytes = 4 * kBatchBytes;

// A node that loses log lines all the time is not scanned all the time.
constexpr auto kScanInterval = std::chrono::seconds(1);

}  // namespace

void Outbox::Add(Owed owed) {
  backlog_.Add(std::move(owed));
  if (backlog_.size() > memcached_.options().max_queued_keys) Overflow();
  if (flowing() && !pump_.armed()) pump_.ArmAfter({});
}

// A scan finds the stores again, but not what is gone, so deletes are the last to be given up.
void Outbox::Overflow() {
  if (dropped_since_ == UINT64_MAX) {
    LogWarning("too many keys are queued for " + peer_ + "; a scan will catch it up");
  }
  memcached_.metrics().Count(Event::kQueueOverflowed);
  dropped_since_ = OwedSince(dropped_since_);
  const size_t room = memcached_.options().max_queued_keys / 2;
  uint64_t after_cas = UINT64_MAX;
  Backlog kept;
  while (backlog_.size() > 0) {
    Owed owed = backlog_.Pop();
    after_cas = std::min(after_cas, owed.after_cas);
    if ((owed.deleted || owed.repair) && kept.size() < room) {
      kept.Add(std::move(owed));
    } else if (owed.deleted) {
      memcached_.metrics().Count(Event::kSkippedDelete);
    }
  }
  backlog_ = std::move(kept);
  OweStoresAfter(after_cas);
}

void Outbox::OweStoresAfter(uint64_t cas) { Owe({.stores_after = cas}); }

void Outbox::OweEverything() {
  scan_.reset();
  unconfirmed_offers_.clear();
  owes_everything_ = true;
  scans_everything_ = false;
  next_scan_ = {};
  Owe({.copies_until = memcached_.versions().cas_clock().last_own_cas()});
}

void Outbox::Owe(Range range) {
  if (due_scan_) {
    range.stores_after = std::min(range.stores_after, due_scan_->stores_after);
    range.copies_until = std::max(range.copies_until, due_scan_->copies_until);
  }
  due_scan_ = range;
  pump_.ArmAfter({});
}

void Outbox::Resume(Carry carry) {
  carry_ = std::move(carry);
  pump_.ArmAfter({});
}

void Outbox::Confirm(uint64_t number) {
  const auto found = open_.find(number);
  if (found == open_.end()) return;
  memcached_.metrics().Count(Event::kItemSent, found->second.item_count);
  const Version now = WallClock();
  for (const Owed& owed : found->second.keys) {
    if (found->second.offered || owed.repair) continue;
    const Version lag = now - std::min(now, owed.since);
    memcached_.metrics().ObserveLag(static_cast<double>(lag) / kVersionsPerSecond);
  }
  open_.erase(found);
  pump_.ArmAfter({});
}

void Outbox::Suspend() {
  carry_ = nullptr;
  guard_.Cancel();
  for (const auto& [number, batch] : std::exchange(open_, {})) {
    for (const Owed& owed : batch.keys) Restore(owed, batch.offered);
  }
}

void Outbox::Restore(const Owed& owed, bool offered) {
  if (offered) {
    unconfirmed_offers_.push_back(owed.key);
  } else {
    backlog_.Add(owed);
  }
}

void Outbox::Pump() {
  if (!flowing()) return;
  SendChanges();
  SendOffers();
  if (scan_ != nullptr && scan_->done() && unconfirmed_offers_.empty() && OpenBatches(true) == 0) {
    scan_.reset();
    next_scan_ = memcached_.loop().now() + kScanInterval;
    if (std::exchange(scans_everything_, false)) {
      owes_everything_ = false;
      // An empty batch tells the peer at once that no keys are left.
      open_[++batches_];
      carry_(batches_, {});
    }
    if (!due_scan_) dropped_since_ = UINT64_MAX;
  }
  if (scan_ == nullptr && due_scan_) StartScan();
}

void Outbox::SendChanges() {
  while (backlog_.size() > 0 && OpenBatches(false) < kWindowBatches) {
    Batch batch;
    for (size_t bytes = 0;
         backlog_.size() > 0 && batch.keys.size() < kBatchKeys && bytes < kBatchBytes;) {
      bytes += batch.keys.emplace_back(backlog_.Pop()).bytes;
    }
    Read(std::move(batch));
  }
}

void Outbox::SendOffers() {
  while (scan_ != nullptr && OpenBatches(true) < kWindowBatches) {
    Batch batch{.offered = true};
    for (; !unconfirmed_offers_.empty() && batch.keys.size() < kBatchKeys;
         unconfirmed_offers_.pop_front()) {
      batch.keys.push_back({.key = std::move(unconfirmed_offers_.front())});
    }
    if (batch.keys.empty()) {
      for (std::string& key : scan_->TakeBatch()) batch.keys.push_back({.key = std::move(key)});
    }
    if (batch.keys.empty()) return;
    Read(std::move(batch));
  }
}

void Outbox::StartScan() {
  if (memcached_.loop().now() < next_scan_) return scan_pause_.ArmAt(next_scan_);
  const auto wanted = [range = due_scan_.value_or(Range()),
                       &cas_clock = memcached_.versions().cas_clock()](uint64_t cas) {
    return cas_clock.IsOwn(cas) ? cas <= range.copies_until : cas > range.stores_after;
  };
  due_scan_.reset();
  scans_everything_ = owes_everything_;
  scan_ =
      std::make_unique<Scan>(memcached_.loop(), memcached_.options().timeout, memcached_.metrics(),
                             memcached_.address(), wanted, [this] { pump_.ArmAfter({}); });
}

void Outbox::Read(Batch batch) {
  for (const Owed& owed : batch.keys) memcached_.connection().Send(ReadRequest(owed.key));
  Batch& placed = open_[++batches_] = std::move(batch);
  memcached_.connection().Expect(
      guard_.Wrap([this, &placed, number = batches_](const MemcachedClient::Answer& answer) {
        OnRead(placed, answer);
        if (answer.last) carry_(number, std::exchange(placed.items, {}));
      }));
}

void Outbox::OnRead(Batch& batch, const MemcachedClient::Answer& answer) {
  const Owed& owed = batch.keys[answer.index];
  if (answer.reply.outcome.status == Status::kError || batch.items.size() > kOverfullBytes) {
    return Restore(owed, batch.offered);
  }
  Item item = ItemOf(owed.key, answer.reply, answer.value);
  item.offered = batch.offered;
  const uint32_t mark = memcached_.options().mark;
  if ((item.flags & mark) != 0) return memcached_.metrics().Count(Event::kSkippedMarked);
  // A changed key that is gone, if only by eviction, is a delete: the peer's value is out of date.
  if (item.deleted && (batch.offered || (mark != 0 && !owed.deleted))) return;
  VersionIndex& versions = memcached_.versions();
  if (!item.deleted) {
    const uint64_t cas = answer.reply.outcome.cas;
    item.version = versions.VersionOf(owed.key, cas, WallClock(), cas <= memcached_.reported_cas());
  }
  if (const Version recorded = versions.Recorded(owed.key); recorded != kUnknownVersion) {
    item.version = recorded;
  } else {
    // The queue may remember what the table has forgotten.
    if (!batch.offered) item.version = owed.version;
    item.estimated = batch.offered;
  }
  PackItem(batch.items, item);
  ++batch.item_count;
}

size_t Outbox::OpenBatches(bool offered) const {
  return std::ranges::count_if(open_, [&](const auto& it) { return it.second.offered == offered; });
}

size_t Outbox::unconfirmed_changes() const {
  size_t count = backlog_.size();
  for (const auto& [number, batch] : open_) count += batch.offered ? 0 : batch.keys.size();
  return count;
}

uint64_t Outbox::keys_left() const {
  if (!owes_everything_) return 0;
  return std::max<uint64_t>(1, scan_ == nullptr ? 0 : scan_->keys_left());
}

Version Outbox::OwedSince(Version otherwise) const {
  Version since = std::min(otherwise, dropped_since_);
  for (const Owed& owed : backlog_.queue()) since = std::min(since, owed.since);
  for (const auto& [number, batch] : open_) {
    if (batch.offered) continue;
    for (const Owed& owed : batch.keys) since = std::min(since, owed.since);
  }
  return since;
}

}  // namespace carpool::replicator
