#include "tools/replicator/inbox.h"

#include <fmt/core.h>

#include <cstdlib>
#include <utility>

#include "balancer/hash.h"
#include "proxy/io/log.h"
#include "tools/replicator/wire.h"

namespace carpool::replicator {
namespace {

// A key that changes under every one of these is being given newer values.
constexpr int kMaxReads = 100;

// Tells values apart, and orders those with equal versions in the same way on every node.
uint64_t Digest(const Item& item) {
  return item.deleted ? 0 : Claim(Hash(item.value), item.flags) | 1;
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

bool Inbox::Deliver(std::string items, Source source, OnDone on_done) {
  const auto job = std::make_shared<Delivery>(
      Delivery{.bytes = std::move(items), .source = source, .on_done = std::move(on_done)});
  if (!UnpackItems(job->bytes, job->unread)) return false;
  Read(job);
  return true;
}

void Inbox::Read(const Job& job) {
  job->items = std::exchange(job->unread, {});
  if (job->items.empty() || ++job->reads > kMaxReads) {
    node_.metrics().Count(Event::kSkippedNotNewer, job->items.size());
    return Finish(*job);
  }
  job->stores_before_read = stores_;
  job->locals.assign(job->items.size(), {});
  for (const Item& item : job->items) {
    node_.connection().Send(MetaRequest(Command::kMetaGet, item.key, "vftchlu"));
  }
  node_.connection().Expect([this, job, unsure = false](const Connection::Answer& answer) mutable {
    const Item& item = job->items[answer.index];
    const Local& local =
        job->locals[answer.index] = {.outcome = answer.reply.outcome,
                                     .digest = Digest(ItemOf(item.key, answer.reply, answer.value)),
                                     .bytes = answer.reply.value_bytes};
    unsure = unsure || NeedsWatcher(item, local);
    if (!answer.last) return;
    if (unsure) return node_.Settle([this, job] { Decide(job); });
    Decide(job);
  });
}

// Whether what was read may be a client's doing, whose line is still on its way.
bool Inbox::NeedsWatcher(const Item& item, const Local& local) {
  if (local.outcome.cas == 0) return node_.sees_deletions();
  return !node_.history().IsCopy(item.key, local.outcome.cas);
}

void Inbox::Decide(const Job& job) {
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
      node_.metrics().Count(Event::kSkippedNotNewer);
      continue;
    }
    // A delete too is a store, since the watcher's line for `delete` does not name its writer.
    Request store = StoreRequest(item, node_.options().mark);
    store.cas = local.outcome.cas;
    store.mode = 'E';
    store.meta.Add(store.cas == 0 ? 'M' : 'C');
    node_.connection().Send(store, item.value);
    last_store = ++stores_;
    job->items[winners] = item;
    job->locals[winners++] = local;
  }
  if (winners == 0) return Read(job);
  node_.connection().Expect([this, job](const Connection::Answer& answer) {
    OnStored(*job, answer);
    if (answer.last) Read(job);
  });
}

bool Inbox::Wins(const Item& item, Local& local, Source source, Version now) {
  History& history = node_.history();
  const uint64_t cas = local.outcome.cas;
  const bool held = local.digest != 0;
  const bool inherited = held && history.IsInherited(item.key, cas);
  if (inherited) {
    local.version = history.DateInherited(local.outcome, missed_since_, now);
  } else {
    local.version = held ? history.VersionOf(item.key, cas, now) : history.Recorded(item.key);
  }

  // An item whose version is forgotten gives way. If it was the newer, a peer will object.
  local.may_be_newer = held && !inherited && history.Recorded(item.key) == kUnknownVersion &&
                       item.version < history.timeline().Latest(cas, now);

  const uint64_t digest = Digest(item);
  if (digest == local.digest) return Renews(item, local);
  local.may_be_newer |= held && item.estimated;
  if (item.version > local.version) return true;
  if (item.version == local.version) {
    if (item.version == kUnknownVersion) return !held;
    if (digest > local.digest) return true;
  }
  if (source == Source::kReplicator) {
    if (inherited) history.Adopt(item.key, local.version, cas);
    Repair(item.key, local.version, local.bytes);
  }
  return false;
}

// For an item whose value is here already.
bool Inbox::Renews(const Item& item, const Local& local) {
  if (item.version <= local.version) return false;
  // A scan mostly offers what is here already, while a change may renew the TTL by little.
  if (item.deleted || std::abs(item.ttl - local.outcome.ttl) > 1) return true;
  if (local.may_be_newer) return false;
  if (item.offered) node_.history().Adopt(item.key, item.version, local.outcome.cas);
  return !item.offered;
}

void Inbox::OnStored(Delivery& delivery, const Connection::Answer& answer) {
  const Item& item = delivery.items[answer.index];
  const Local& replaced = delivery.locals[answer.index];
  uint64_t cas = replaced.outcome.cas;
  if (answer.reply.kind == ReplyKind::kMetaDone) {
    node_.metrics().Count(Event::kItemCopied);
    cas = answer.reply.outcome.cas;
    node_.history().timeline().OnOwnStore(cas);
  } else if (answer.reply.kind == ReplyKind::kRefusal) {
    // memcached has removed the older value, so the key is a miss here and not stale.
    node_.OnCopyRefused();
    delivery.refusals.Add(item, answer.reply, node_.metrics());
  } else {
    return delivery.unread.push_back(item);
  }
  node_.history().OnCopy(item.key, item.version, cas, replaced.version);
  if (replaced.may_be_newer) Repair(item.key, item.version, item.value.size());
}

void Inbox::Repair(std::string_view key, Version version, uint32_t bytes) {
  on_repair_({.key = std::string(key),
              .since = WallClock(),
              .version = version,
              .after_cas = node_.reported_cas(),
              .bytes = bytes,
              .repair = true});
}

void Inbox::Finish(Delivery& delivery) {
  refusal_log_.Note(node_.address().ToString(), delivery.refusals, node_.loop().now());
  delivery.on_done(delivery.refusals);
}

}  // namespace carpool::replicator
