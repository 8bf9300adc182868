#include "proxy/control/migration_record.h"

#include <fmt/core.h>

#include <algorithm>

#include "balancer/hash.h"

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

std::string MigrationRecord::Key(const std::string& pool, uint64_t list) {
  return fmt::format("carpool:pool:from:{:x}", CombineHashes(Hash(pool), list));
}

int32_t MigrationRecord::Life(Duration migration_delay) {
  const auto seconds = std::chrono::ceil<std::chrono::seconds>(migration_delay).count();
  return static_cast<int32_t>(std::clamp<int64_t>(seconds, 3, 30));
}

MigrationRecord::MigrationRecord(MonitorContext& context, std::string pool, uint64_t list,
                                 std::vector<ServerMonitor*> servers)
    : context_(context), pool_(std::move(pool)), list_(list) {
  // So that proxies write over each other's, on servers that are unlikely to be neighbours.
  std::ranges::sort(servers, {}, [](const ServerMonitor* it) { return Hash(it->server().id); });
  for (const ServerMonitor* server : servers) holders_.emplace_back(*this, *server);
}

MigrationRecord::Holder::Holder(MigrationRecord& record, const ServerMonitor& server)
    : monitor(server),
      connection(record.context_.loop, [this, &record](const ControlConnection::Result& result) {
        record.OnResult(*this, result);
      }) {}

void MigrationRecord::Holder::Send(const Request& request, std::string value) {
  const Topology::Server& server = monitor.server();
  connection.set_peer({server.host, server.security.secrets});
  connection.Begin(server.addresses, server.timeout, {request}, std::move(value));
}

bool MigrationRecord::Read(Duration migration_delay) {
  using enum Holder::State;
  if (is_read_) return true;
  bool asking = false;
  bool may_answer = false;
  for (Holder& holder : holders_) {
    // A touch first, so that an ordinary start adds no miss to a server's figures for gets.
    if (holder.state == kUnasked && !holder.connection.busy() && CanHold(holder.monitor))
      holder.Send({.command = Command::kTouch, .key = key_, .ttl = Life(migration_delay)});
    asking |= holder.connection.busy();
    may_answer |= holder.monitor.is_unknown();
  }
  // One that hangs must not hold up every start.
  is_read_ = !asking && (!may_answer || (any_answered_ && !patience_.armed()));
  // A flush or an outage only hides the item, so the last reading holds as long as that would have.
  if (context_.loop.now() > found_at_ + std::chrono::seconds(Life(migration_delay)) &&
      unconfirmed_ && is_read_)
    found_.reset();
  return is_read_;
}

void MigrationRecord::ReadAgain() {
  is_read_ = false;
  unconfirmed_ = true;
  for (Holder& holder : holders_) {
    holder.state = Holder::State::kAsked;
    if (!holder.connection.busy() && CanHold(holder.monitor))
      holder.Send({.command = Command::kGet, .key = key_});
  }
}

void MigrationRecord::OnResult(Holder& holder, const ControlConnection::Result& result) {
  using enum Holder::State;
  if (!is_read_) {
    context_.status_changed = true;
    if (holder.state == kUnasked && !result.succeeded.empty()) {
      holder.state = kHasIt;
      return holder.Send({.command = Command::kGet, .key = key_});
    }
    holder.state = kAsked;
    if (result.error.empty()) {
      if (!std::exchange(any_answered_, true)) patience_.ArmAfter(kHolderPatience);
      if (unconfirmed_ && progress_ >= std::pair(true, Migration::Phase::kHandedOver))
        found_.reset();
    }
    Note(result.value);
  }
  holder.connection.HangUp();
}

void MigrationRecord::Note(const std::string& text) {
  std::optional<PoolHistories> histories = ReadHistories(text);
  if (!histories || !histories->contains(pool_)) return;
  PoolHistory& history = histories->at(pool_);
  history.IdentifyLists();
  if (!history.migration) return;
  const Migration& migration = *history.migration;
  if (std::exchange(unconfirmed_, false)) found_.reset();
  found_at_ = context_.loop.now();
  const std::pair progress(migration.new_id == list_, migration.phase);
  if (found_ && progress <= progress_) return;
  progress_ = progress;
  found_ = history;
}

void MigrationRecord::Write(const PoolHistory& history, Duration migration_delay) {
  if (!history.migration) return;
  is_read_ = true;
  const Migration::Phase phase = history.migration->phase;
  const int32_t life = Life(migration_delay);
  const Instant now = context_.loop.now();
  size_t copies = 0;
  for (Holder& holder : holders_) {
    if (!CanHold(holder.monitor) || ++copies > kCopies || holder.connection.busy()) continue;
    const std::pair news(phase, holder.monitor.incarnation());
    if (std::exchange(holder.written, news) == news && now < holder.renew_at) continue;
    holder.renew_at = now + Duration(std::chrono::seconds(life)) / 4;
    std::string text = WriteHistories({{pool_, history}});
    const Request store{.command = Command::kSet,
                        .value_bytes = static_cast<uint32_t>(text.size()),
                        .key = key_,
                        .ttl = life};
    holder.Send(store, std::move(text));
  }
}

}  // namespace carpool
