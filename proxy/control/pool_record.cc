#include "proxy/control/pool_record.h"

#include <fmt/core.h>

#include <algorithm>

#include "balancer/hash.h"
#include "proxy/config/migration_times.h"

namespace carpool {
namespace {

constexpr size_t kCopies = 3;
// For the other servers' surveys, once one has answered that it has no record.
constexpr Duration kHolderPatience = std::chrono::milliseconds(300);

// Another proxy in a server's place has no keys to move.
bool CanHold(const ServerMonitor& server) {
  return server.reachable() && !server.traits().is_proxy;
}

}  // namespace

std::string PoolRecord::Key(Kind kind, const std::string& pool, uint64_t list) {
  if (kind == Kind::kInUse) return fmt::format("carpool:pool:list:{:x}", Hash(pool));
  return fmt::format("carpool:pool:from:{:x}", CombineHashes(Hash(pool), list));
}

// The list in use outlives its writers, for a proxy that starts just as the others find them gone.
int32_t PoolRecord::Ttl(const PoolConfig& pool) const {
  return (kind_ == Kind::kInUse ? 2 : 1) * RecordSeconds(pool);
}

PoolRecord::PoolRecord(MonitorContext& context, Kind kind, std::string pool, uint64_t list,
                       std::vector<ServerMonitor*> servers)
    : context_(context), kind_(kind), pool_(std::move(pool)), list_(list) {
  // So that proxies write over each other's, on servers that are unlikely to be neighbours.
  std::ranges::sort(servers, {}, [](const ServerMonitor* it) { return Hash(it->server().id); });
  for (const ServerMonitor* server : servers) holders_.emplace_back(*this, *server);
}

PoolRecord::Holder::Holder(PoolRecord& record, const ServerMonitor& server)
    : monitor(server),
      connection(record.context_.loop, [this, &record](const ControlConnection::Result& result) {
        record.OnResult(*this, result);
      }) {}

void PoolRecord::Holder::Send(const Request& request, std::string value) {
  const Topology::Server& server = monitor.server();
  connection.set_peer({server.host, server.security.secrets});
  connection.Begin(server.addresses, server.timeout, {request}, std::move(value));
}

bool PoolRecord::Read(const PoolConfig& pool) {
  using enum Holder::State;
  if (is_read_) return true;
  bool asking = false;
  bool may_answer = false;
  for (Holder& holder : holders_) {
    // A touch first, so that an ordinary start adds no miss to a server's figures for gets.
    if (holder.state == kUnasked && !holder.connection.busy() && CanHold(holder.monitor))
      holder.Send({.command = Command::kTouch, .key = key_, .ttl = Ttl(pool)});
    asking |= holder.connection.busy();
    may_answer |= holder.monitor.is_unknown();
  }
  // One that hangs must not hold up every start.
  is_read_ = !asking && (!may_answer || (any_answered_ && !patience_.armed()));
  // A flush or an outage only hides the item, so the last reading holds as long as that would have.
  if (context_.loop.now() > found_at_ + std::chrono::seconds(RecordSeconds(pool)) && unconfirmed_ &&
      is_read_)
    found_.reset();
  return is_read_;
}

void PoolRecord::ReadAgain() {
  is_read_ = any_answered_ = false;
  unconfirmed_ = true;
  for (Holder& holder : holders_) {
    holder.state = Holder::State::kAsked;
    if (!holder.connection.busy() && CanHold(holder.monitor))
      holder.Send({.command = Command::kGet, .key = key_});
  }
}

void PoolRecord::OnResult(Holder& holder, const ControlConnection::Result& result) {
  using enum Holder::State;
  // A heartbeat keeps its connection.
  if (kind_ == Kind::kInUse && renew_at_ != Instant() && result.error.empty()) return;
  if (!is_read_) {
    context_.status_changed = true;
    if (holder.state == kUnasked && !result.succeeded.empty()) {
      holder.state = kHasIt;
      return holder.Send({.command = Command::kGet, .key = key_});
    }
    holder.state = kAsked;
    if (result.error.empty()) {
      if (!std::exchange(any_answered_, true)) patience_.ArmAfter(kHolderPatience);
      if (unconfirmed_ && rank_ >= std::tuple(true, Migration::Phase::kHandedOver, 0))
        found_.reset();
    }
    if (!result.succeeded.empty()) Note(result.value, result.succeeded.begin()->second.flags);
  }
  holder.connection.HangUp();
}

void PoolRecord::Note(const std::string& text, int64_t written_at) {
  std::optional<PoolHistories> histories = ReadHistories(text);
  if (!histories || !histories->contains(pool_)) return;
  PoolHistory& history = histories->at(pool_);
  history.IdentifyLists();
  const bool is_own = history.current.Id() == list_;
  // The newest counts, since a server that has left keeps an old one. Clocks differ by a second.
  std::tuple rank(false, Migration::Phase::kAnnounced, 2 * written_at + (is_own ? 3 : 0));
  if (kind_ == Kind::kMigration) {
    if (!history.migration) return;
    rank = {is_own, history.migration->phase, 0};
  }
  if (std::exchange(unconfirmed_, false)) found_.reset();
  found_at_ = context_.loop.now();
  if (found_ && rank <= rank_) return;
  rank_ = rank;
  written_at_ = written_at;
  found_ = history;
}

Instant PoolRecord::Write(const PoolHistory& history, const PoolConfig& pool) {
  is_read_ = true;
  const auto phase = history.migration ? std::optional(history.migration->phase) : std::nullopt;
  const Instant now = context_.loop.now();
  Duration pause = Duration(std::chrono::seconds(RecordSeconds(pool))) / 4;
  if (kind_ == Kind::kInUse) pause = std::min(pause, kHeartbeatPause);
  const bool renews = now >= renew_at_;
  if (renews) renew_at_ = now + pause;
  size_t copies = 0;
  for (Holder& holder : holders_) {
    if (!CanHold(holder.monitor) || ++copies > kCopies || holder.connection.busy()) continue;
    const std::pair news(phase, holder.monitor.incarnation());
    if (std::exchange(holder.written, news) == news && !renews) continue;
    std::string text = WriteHistories({{pool_, history}});
    const Request store{.command = Command::kSet,
                        .value_bytes = static_cast<uint32_t>(text.size()),
                        .key = key_,
                        .flags = static_cast<uint32_t>(context_.loop.engine().UnixSeconds()),
                        .ttl = Ttl(pool)};
    holder.Send(store, std::move(text));
  }
  return renew_at_;
}

}  // namespace carpool
