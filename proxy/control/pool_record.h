// An item on a few of a pool's servers, which has the pool's history as some proxy knows it. A
// proxy cannot learn otherwise where the others keep the keys.
#pragma once

#include <algorithm>
#include <deque>
#include <optional>
#include <string>
#include <tuple>
#include <utility>
#include <vector>

#include "proxy/control/membership.h"
#include "proxy/control/server_monitor.h"

namespace carpool {

// For proxies that have one list: the migration is to that, or it waits its turn.
std::string MigrationRecordKey(const std::string& pool, uint64_t list);
// For proxies that have any, and kept for as long as the pool is.
std::string ListRecordKey(const std::string& pool);
// That one outlives its writers, for a proxy that starts just as the others find them gone.
int32_t ListRecordSeconds(const PoolConfig& pool);
// Any client could have stored the text.
std::optional<PoolHistory> ParseRecord(const std::string& pool, const std::string& text);

// A connection to a server that may have a record.
class RecordHolder {
 public:
  using Result = ControlConnection::Result;

  RecordHolder(Loop& loop, const ServerMonitor& server, std::function<void(const Result&)> then)
      : server_(server), connection_(loop, std::move(then)) {}

  const ServerMonitor& server() const { return server_; }
  // Another proxy in a server's place has no keys to move.
  bool can_hold() const { return server_.reachable() && !server_.traits().is_proxy; }
  bool busy() const { return connection_.busy(); }
  // It keeps the requests' keys until the result.
  void Send(std::vector<Request> requests, std::string value = {});
  void HangUp() { connection_.HangUp(); }

 private:
  const ServerMonitor& server_;
  std::deque<std::string> keys_;
  ControlConnection connection_;
};

class PoolRecordReader {
 public:
  enum class Kind : uint8_t { kMigration, kList };

  // `list` is the id of this proxy's. `servers` outlive it.
  PoolRecordReader(MonitorContext& context, Kind kind, std::string pool, uint64_t list,
                   const std::vector<ServerMonitor*>& servers);

  uint64_t list() const { return list_; }
  // Goes on asking the servers. Returns whether it has finished.
  bool Read(const PoolConfig& pool);
  // Begins another reading, which does not prolong the item's life.
  void ReadAgain();
  // The furthest that any of them has.
  const std::optional<PoolHistory>& found() const { return found_; }
  // The Unix time when that was written.
  int64_t written_at() const { return written_at_; }
  // Whether any server has answered the last reading.
  bool answered() const { return any_answered_; }

 private:
  struct Holder : RecordHolder {
    enum class State : uint8_t { kUnasked, kHasIt, kAsked };

    Holder(PoolRecordReader& reader, const ServerMonitor& server)
        : RecordHolder(reader.context_.loop, server,
                       [this, &reader](const Result& result) { reader.OnResult(*this, result); }) {}

    State state = State::kUnasked;
  };

  void OnResult(Holder& holder, const RecordHolder::Result& result);
  void Note(const std::string& text, int64_t written_at);

  MonitorContext& context_;
  Kind kind_;
  std::string pool_;
  uint64_t list_;
  std::string key_ = kind_ == Kind::kList ? ListRecordKey(pool_) : MigrationRecordKey(pool_, list_);
  std::deque<Holder> holders_;
  bool is_read_ = false;
  bool any_answered_ = false;
  bool unconfirmed_ = false;  // `found_` is from an earlier reading
  Instant found_at_;
  Timer patience_{context_.loop, [this] { context_.status_changed = true; }};
  std::optional<PoolHistory> found_;
  int64_t written_at_ = 0;
  // Of that: for a migration, whether it is to this proxy's list, and its phase; otherwise its age.
  std::tuple<bool, Migration::Phase, int64_t> rank_;
};

// Keeps an item that soon expires on the first three servers that can hold it.
class PoolRecordWriter {
 public:
  using Then = std::function<void(const RecordHolder::Result& result)>;
  using Send = std::function<void(RecordHolder& holder)>;

  // `servers` outlive it. With `then` it keeps its connections.
  PoolRecordWriter(Loop& loop, std::vector<ServerMonitor*> servers, Then then = nullptr);

  // Calls `send` for each of those servers after every `pause`, and at once if it lacks `version`.
  // Returns when it is to be called again.
  Instant Renew(Duration pause, uint64_t version, const Send& send);
  bool busy() const { return std::ranges::any_of(holders_, &Holder::busy); }

 private:
  struct Holder : RecordHolder {
    Holder(PoolRecordWriter& writer, const ServerMonitor& server);

    std::pair<uint64_t, uint64_t> written;  // the version, and to which incarnation
  };

  Loop& loop_;
  Then then_;
  std::deque<Holder> holders_;
  Instant renew_at_;
};

}  // namespace carpool
