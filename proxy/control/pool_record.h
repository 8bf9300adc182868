// An item on a few of a pool's servers, which has the pool's history as some proxy knows it. A
// proxy that starts cannot learn otherwise where the others keep the keys.
#pragma once

#include <deque>
#include <optional>
#include <string>
#include <tuple>
#include <utility>
#include <vector>

#include "proxy/control/membership.h"
#include "proxy/control/server_monitor.h"

namespace carpool {

class PoolRecord {
 public:
  enum class Kind : uint8_t {
    kMigration,  // for proxies that have one list: the migration is to that, or it waits its turn
    kInUse,      // for proxies that have any, and kept for as long as the pool is
  };

  static std::string Key(Kind kind, const std::string& pool, uint64_t list);

  // `list` is the id of this proxy's. `servers` outlive it. It is read at first, and then only
  // written.
  PoolRecord(MonitorContext& context, Kind kind, std::string pool, uint64_t list,
             std::vector<ServerMonitor*> servers);

  uint64_t list() const { return list_; }
  // Goes on asking the servers. Returns whether it has finished.
  bool Read(const PoolConfig& pool);
  // Begins another reading, which does not prolong the item's life.
  void ReadAgain();
  // The furthest that any of them has. Any client could have stored it.
  const std::optional<PoolHistory>& found() const { return found_; }
  // The Unix time when that was written.
  int64_t written_at() const { return written_at_; }
  // Whether any server has answered the last reading.
  bool answered() const { return any_answered_; }
  // The item soon expires, so this returns when it is to be called again.
  Instant Write(const PoolHistory& history, const PoolConfig& pool);

 private:
  struct Holder {
    enum class State : uint8_t { kUnasked, kHasIt, kAsked };

    Holder(PoolRecord& record, const ServerMonitor& server);
    void Send(const Request& request, std::string value = {});

    const ServerMonitor& monitor;
    State state = State::kUnasked;
    std::pair<std::optional<Migration::Phase>, uint64_t> written;  // and to which incarnation
    ControlConnection connection;
  };

  int32_t Ttl(const PoolConfig& pool) const;
  void OnResult(Holder& holder, const ControlConnection::Result& result);
  void Note(const std::string& text, int64_t written_at);

  MonitorContext& context_;
  Kind kind_;
  std::string pool_;
  uint64_t list_;
  std::string key_ = Key(kind_, pool_, list_);
  std::deque<Holder> holders_;
  bool is_read_ = false;
  bool any_answered_ = false;
  bool unconfirmed_ = false;  // `found_` is from an earlier reading
  Instant found_at_;
  Instant renew_at_;
  Timer patience_{context_.loop, [this] { context_.status_changed = true; }};
  std::optional<PoolHistory> found_;
  int64_t written_at_ = 0;
  // Of that: for a migration, whether it is to this proxy's list, and its phase; otherwise its age.
  std::tuple<bool, Migration::Phase, int64_t> rank_;
};

}  // namespace carpool
