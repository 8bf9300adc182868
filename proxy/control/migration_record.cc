#include "proxy/control/migration_record.h"

#include <fmt/core.h>

#include <algorithm>

#include "balancer/hash.h"

namespace carpool {
namespace {

constexpr size_t kHolders = 3;
// For the other holders' surveys, once one has answered that it has no record.
constexpr Duration kHolderPatience = std::chrono::milliseconds(400);

// Undoing a change takes three delays, so a record does not last until that change is made again.
std::chrono::seconds RecordLife(Duration migration_delay) {
  using std::chrono::seconds;
  return std::clamp(std::chrono::ceil<seconds>(migration_delay), seconds(3), seconds(30));
}

// Another proxy in a server's place has no keys to move.
bool CanHold(const ServerMonitor& server) {
  return server.reachable() && !server.traits().is_proxy;
}

}  // namespace

std::string MigrationRecord::Key(const std::string& pool, uint64_t list) {
  return fmt::format("carpool:pool:from:{:x}", CombineHashes(Hash(pool), list));
}

MigrationRecord::MigrationRecord(MonitorContext& context, std::string pool, uint64_t list,
                                 std::vector<ServerMonitor*> servers, Duration migration_delay)
    : context_(context),
      pool_(std::move(pool)),
      list_(list),
      first_ttl_seconds_(static_cast<int32_t>(RecordLife(migration_delay).count())) {
  // The same in every proxy, and unlikely to be neighbours.
  std::ranges::sort(servers, {}, [](const ServerMonitor* it) { return Hash(it->server().id); });
  servers.resize(std::min(servers.size(), kHolders));
  for (const ServerMonitor* server : servers) holders_.emplace_back(*this, *server);
  patience_.ArmAfter(kHolderPatience);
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

bool MigrationRecord::Read() {
  using enum Holder::State;
  if (is_read_) return true;
  bool asking = false;
  bool answered = false;
  bool may_answer = false;
  for (Holder& holder : holders_) {
    // A touch first, so that an ordinary start adds no miss to a server's figures for gets.
    if (holder.state == kUnasked && !holder.connection.busy() && CanHold(holder.monitor))
      holder.Send({.command = Command::kTouch, .key = key_, .ttl = first_ttl_seconds_});
    asking |= holder.connection.busy();
    answered |= holder.state == kAnswered;
    may_answer |= holder.monitor.is_unknown();
  }
  // One that has lately restarted has no record, but one that hangs must not hold up every start.
  is_read_ = !asking && (found_ || !may_answer || (answered && !patience_.armed()));
  return is_read_;
}

void MigrationRecord::OnResult(Holder& holder, const ControlConnection::Result& result) {
  using enum Holder::State;
  if (!is_read_) {
    context_.status_changed = true;
    if (holder.state == kUnasked && !result.succeeded.empty()) {
      holder.state = kHasIt;
      return holder.Send({.command = Command::kGet, .key = key_});
    }
    holder.state = result.error.empty() ? kAnswered : kSilent;
    Note(result.value);
  }
  holder.connection.HangUp();
}

void MigrationRecord::Note(const std::string& text) {
  const std::optional<PoolHistories> histories = ReadHistories(text);
  if (!histories || !histories->contains(pool_)) return;
  const auto& [current, migration, entered_at] = histories->at(pool_);
  if (!migration || current.Id() != list_ || (found_ && found_->phase >= migration->phase)) return;
  found_ = migration;
  found_->old_id = Membership{current.replicated, found_->old_scheme, found_->old_servers}.Id();
}

void MigrationRecord::Write(const PoolHistory& history, Duration migration_delay) {
  if (!history.migration) return;
  const std::chrono::seconds life = RecordLife(migration_delay);
  const Migration::Phase phase = history.migration->phase;
  const Instant now = context_.loop.now();
  for (Holder& holder : holders_) {
    if (holder.connection.busy() || !CanHold(holder.monitor)) continue;
    const std::pair news(phase, holder.monitor.incarnation());
    if (std::exchange(holder.written, news) == news && now < holder.renew_at) continue;
    holder.renew_at = now + Duration(life) / 4;
    std::string text = WriteHistories({{pool_, history}});
    const Request store{.command = Command::kSet,
                        .value_bytes = static_cast<uint32_t>(text.size()),
                        .key = key_,
                        .ttl = static_cast<int32_t>(life.count())};
    holder.Send(store, std::move(text));
  }
}

}  // namespace carpool
