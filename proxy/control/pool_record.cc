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

}  // namespace

std::string MigrationRecordKey(const std::string& pool, uint64_t list) {
  return fmt::format("carpool:pool:from:{:x}", CombineHashes(Hash(pool), list));
}

std::string ListRecordKey(const std::string& pool) {
  return fmt::format("carpool:pool:list:{:x}", Hash(pool));
}

int32_t ListRecordSeconds(const PoolConfig& pool) { return 2 * RecordSeconds(pool); }

std::optional<PoolHistory> ParseRecord(const std::string& pool, const std::string& text) {
  std::optional<PoolHistories> histories = ReadHistories(text);
  if (!histories || !histories->contains(pool)) return {};
  histories->at(pool).IdentifyLists();
  return histories->at(pool);
}

void RecordHolder::Send(std::vector<Request> requests, std::string value) {
  keys_.clear();
  for (Request& request : requests) request.key = keys_.emplace_back(request.key);
  connection_.Begin(server_.server(), std::move(requests), std::move(value));
}

PoolRecordReader::PoolRecordReader(MonitorContext& context, Kind kind, std::string pool,
                                   uint64_t list, const std::vector<ServerMonitor*>& servers)
    : context_(context), kind_(kind), pool_(std::move(pool)), list_(list) {
  for (const ServerMonitor* server : servers) holders_.emplace_back(*this, *server);
}

bool PoolRecordReader::Read(const PoolConfig& pool) {
  using enum Holder::State;
  if (is_read_) return true;
  const int32_t ttl = kind_ == Kind::kList ? ListRecordSeconds(pool) : RecordSeconds(pool);
  bool asking = false;
  bool may_answer = false;
  for (Holder& holder : holders_) {
    // A touch first, so that an ordinary start adds no miss to a server's figures for gets.
    if (holder.state == kUnasked && !holder.busy() && holder.can_hold())
      holder.Send({{.command = Command::kTouch, .key = key_, .ttl = ttl}});
    asking |= holder.busy();
    may_answer |= holder.server().is_unknown();
  }
  // One that hangs must not hold up every start.
  is_read_ = !asking && (!may_answer || (any_answered_ && !patience_.armed()));
  // A flush or an outage only hides the item, so the last reading holds as long as that would have.
  if (context_.loop.now() > found_at_ + std::chrono::seconds(RecordSeconds(pool)) && unconfirmed_ &&
      is_read_)
    found_.reset();
  return is_read_;
}

void PoolRecordReader::ReadAgain() {
  is_read_ = any_answered_ = false;
  unconfirmed_ = true;
  for (Holder& holder : holders_) {
    holder.state = Holder::State::kAsked;
    if (!holder.busy() && holder.can_hold()) holder.Send({{.command = Command::kGet, .key = key_}});
  }
}

void PoolRecordReader::OnResult(Holder& holder, const RecordHolder::Result& result) {
  using enum Holder::State;
  if (!is_read_) {
    context_.status_changed = true;
    if (holder.state == kUnasked && !result.succeeded.empty()) {
      holder.state = kHasIt;
      return holder.Send({{.command = Command::kGet, .key = key_}});
    }
    holder.state = kAsked;
    if (result.error.empty()) {
      if (!std::exchange(any_answered_, true)) patience_.ArmAfter(kHolderPatience);
      if (unconfirmed_ && rank_ >= std::tuple(true, Migration::Phase::kHandedOver, 0))
        found_.reset();
    }
    if (!result.succeeded.empty()) Note(result.value, result.succeeded.begin()->second.flags);
  }
  holder.HangUp();
}

void PoolRecordReader::Note(const std::string& text, int64_t written_at) {
  const std::optional<PoolHistory> history = ParseRecord(pool_, text);
  if (!history) return;
  const bool is_own = history->current.Id() == list_;
  // The newest counts, since a server that has left keeps an old one. Clocks differ by a second.
  std::tuple rank(false, Migration::Phase::kAnnounced, 2 * written_at + (is_own ? 3 : 0));
  if (kind_ == Kind::kMigration) {
    if (!history->migration) return;
    rank = {is_own, history->migration->phase, 0};
  }
  if (std::exchange(unconfirmed_, false)) found_.reset();
  found_at_ = context_.loop.now();
  if (found_ && rank <= rank_) return;
  rank_ = rank;
  written_at_ = written_at;
  found_ = history;
}

PoolRecordWriter::PoolRecordWriter(Loop& loop, std::vector<ServerMonitor*> servers, Then then)
    : loop_(loop), then_(std::move(then)) {
  // So that proxies write over each other's, on servers that are unlikely to be neighbours.
  std::ranges::sort(servers, {}, [](const ServerMonitor* it) { return Hash(it->server().id); });
  for (const ServerMonitor* server : servers) holders_.emplace_back(*this, *server);
}

PoolRecordWriter::Holder::Holder(PoolRecordWriter& writer, const ServerMonitor& server)
    : RecordHolder(writer.loop_, server, [this, &writer](const Result& result) {
        writer.then_&& result.error.empty() ? writer.then_(result) : HangUp();
      }) {}

Instant PoolRecordWriter::Renew(Duration pause, uint64_t version, const Send& send) {
  const bool renews = loop_.now() >= renew_at_;
  if (renews) renew_at_ = loop_.now() + pause;
  size_t copies = 0;
  for (Holder& holder : holders_) {
    if (!holder.can_hold() || ++copies > kCopies || holder.busy()) continue;
    const std::pair news(version, holder.server().incarnation());
    if (std::exchange(holder.written, news) != news || renews) send(holder);
  }
  return renew_at_;
}

}  // namespace carpool
