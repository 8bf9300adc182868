#include "tools/replicator/memcached/applier.h"

#include <fmt/core.h>

#include <cstdlib>
#include <utility>

#include "balancer/hash.h"
#include "proxy/runtime/log.h"
#include "tools/replicator/peers/wire.h"

namespace carpool::replicator {
namespace {

// A key that changes under every one of these is being given newer values.
constexpr int kMaxReads = 100;

// Tells values apart, and orders those with equal versions in the same way on every node.
uint64_t Digest(const Item& item) {
  return item.deleted ? 0 : CombineHashes(Hash(item.value), item.flags) | 1;
}

}  // namespace

void Refusals::Add(const Item& item, const Reply& reply, Metrics& metrics) {
  const bool too_large = reply.line.find("too large") != std::string_view::npos;
  metrics.Count(too_large ? Event::kSkippedTooLarge : Event::kSkippedNoMemory);
  if (count++ > 0) return;
  example =
      fmt::format("'{}' of {} bytes: {}", item.key, item.value.size(), reply.line.substr(0, 100));
}

void RefusalLog::Note(const std::string& server, const Refusals& refusals, Instant now) {
  if (refusals.count == 0 || now < quiet_until_) return;
  quiet_until_ = now + std::chrono::seconds(10);
  LogError(fmt::format("{} cannot store {}", server, refusals.example));
}

bool Applier::Deliver(std::string items, Source source, OnDone on_done) {
  const auto job = std::make_shared<Delivery>(
      Delivery{.bytes = std::move(items), .source = source, .on_done = std::move(on_done)});
  if (!UnpackItems(job->bytes, job->unread)) return false;
  Read(job);
  return true;
}

void Applier::Read(const Job& job) {
  job->items = std::exchange(job->unread, {});
  if (job->items.empty() || ++job->reads > kMaxReads) {
    memcached_.metrics().Count(Event::kSkippedNotNewer, job->items.size());
    refusal_log_.Note(memcached_.address().ToString(), job->refusals, memcached_.loop().now());
    return job->on_done(job->refusals);
  }
  job->stores_before_read = stores_;
  job->locals.assign(job->items.size(), {});
  for (const Item& item : job->items) {
    memcached_.connection().Send(MetaRequest(Command::kMetaGet, item.key, "vftchlu"));
  }
  memcached_.connection().Expect([this, job,
                                  unsure = false](const MemcachedClient::Answer& answer) mutable {
    const Item& item = job->items[answer.index];
    const Local& local =
        job->locals[answer.index] = {.outcome = answer.reply.outcome,
                                     .digest = Digest(ItemOf(item.key, answer.reply, answer.value)),
                                     .bytes = answer.reply.value_bytes};
    unsure = unsure || NeedsWatcher(item, local);
    if (!answer.last) return;
    if (unsure) return memcached_.Settle([this, job] { Decide(job); });
    Decide(job);
  });
}

// Whether what was read may be a client's doing, whose line is still on its way.
bool Applier::NeedsWatcher(const Item& item, const Local& local) {
  if (local.outcome.cas == 0) return memcached_.sees_deletions();
  return !memcached_.versions().IsCopy(item.key, local.outcome.cas);
}

void Applier::Decide(const Job& job) {
  const Version now = WallClock();
  size_t winners = 0;
  for (size_t i = 0; i < job->items.size(); ++i) {
    const Item& item = job->items[i];
    Local& local = job->locals[i];
    uint64_t& last_store = last_stores_[Hash(item.key) % last_stores_.size()];
    // A store has its condition to catch a key that another batch has changed. Doing nothing,
    // because the value seems to be here already, has none.
    if (last_store > job->stores_before_read && Digest(item) == local.digest) {
      job->unread.push_back(item);
      continue;
    }
    if (!Wins(item, local, job->source, now)) {
      memcached_.metrics().Count(Event::kSkippedNotNewer);
      continue;
    }
    // A delete too is a store, since the watcher's line for `delete` does not name its writer.
    Request store = StoreRequest(item, memcached_.options().mark);
    store.cas = local.outcome.cas;
    store.mode = 'E';
    store.meta.Add(store.cas == 0 ? 'M' : 'C');
    memcached_.connection().Send(store, item.value);
    last_store = ++stores_;
    job->items[winners] = item;
    job->locals[winners++] = local;
  }
  if (winners == 0) return Read(job);
  memcached_.connection().Expect([this, job](const MemcachedClient::Answer& answer) {
    OnStored(*job, answer);
    if (answer.last) Read(job);
  });
}

bool Applier::Wins(const Item& item, Local& local, Source source, Version now) {
  VersionIndex& versions = memcached_.versions();
  const uint64_t cas = local.outcome.cas;
  const bool held = local.digest != 0;
  const bool inherited = held && versions.IsInherited(item.key, cas);
  if (inherited) {
    local.version = versions.DateInherited(local.outcome, missed_since_, now);
  } else {
    local.version = held ? versions.VersionOf(item.key, cas, now) : versions.Recorded(item.key);
  }

  // An item whose version is forgotten gives way. If it was the newer, a peer will object.
  local.may_be_newer = held && !inherited && versions.Recorded(item.key) == kUnknownVersion &&
                       item.version < versions.cas_clock().Latest(cas, now);

  const uint64_t digest = Digest(item);
  if (digest == local.digest) return Renews(item, local);
  local.may_be_newer |= held && item.estimated;
  if (item.version > local.version) return true;
  if (item.version == local.version) {
    if (item.version == kUnknownVersion) return !held;
    if (digest > local.digest) return true;
  }
  if (source == Source::kReplicator) {
    if (inherited) versions.Adopt(item.key, local.version, cas);
    Repair(item.key, local.version, local.bytes);
  }
  return false;
}

// For an item whose value is here already.
bool Applier::Renews(const Item& item, const Local& local) {
  if (item.version <= local.version) return false;
  // A scan mostly offers what is here already, while a change may renew the TTL by little.
  if (item.deleted || std::abs(item.ttl - local.outcome.ttl) > 1) return true;
  if (local.may_be_newer) return false;
  if (item.offered) memcached_.versions().Adopt(item.key, item.version, local.outcome.cas);
  return !item.offered;
}

void Applier::OnStored(Delivery& delivery, const MemcachedClient::Answer& answer) {
  const Item& item = delivery.items[answer.index];
  const Local& replaced = delivery.locals[answer.index];
  uint64_t cas = replaced.outcome.cas;
  if (answer.reply.kind == ReplyKind::kMetaDone) {
    memcached_.metrics().Count(Event::kItemCopied);
    cas = answer.reply.outcome.cas;
    memcached_.versions().cas_clock().OnOwnStore(cas);
  } else if (answer.reply.kind == ReplyKind::kRefusal) {
    // memcached has removed the older value, so the key is a miss here and not stale.
    memcached_.OnCopyRefused();
    delivery.refusals.Add(item, answer.reply, memcached_.metrics());
  } else {
    return delivery.unread.push_back(item);
  }
  memcached_.versions().OnCopy(item.key, item.version, cas, replaced.version);
  if (replaced.may_be_newer) Repair(item.key, item.version, item.value.size());
}

void Applier::Repair(std::string_view key, Version version, uint32_t bytes) {
  on_repair_({.key = std::string(key),
              .since = WallClock(),
              .version = version,
              .after_cas = memcached_.reported_cas(),
              .bytes = bytes,
              .repair = true});
}

}  // namespace carpool::replicator
