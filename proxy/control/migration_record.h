// An item on a few of a pool's servers, which says what list the pool's keys are moving from, and
// in which phase. A proxy that starts midway cannot know that otherwise.
#pragma once

#include <deque>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "proxy/control/membership.h"
#include "proxy/control/server_monitor.h"

namespace carpool {

class MigrationRecord {
 public:
  // For proxies that have the list with this id: the migration is to that, or it waits its turn.
  static std::string Key(const std::string& pool, uint64_t list);
  // In seconds. Undoing a change takes three delays, so no record lasts until that is made again.
  static int32_t Life(Duration migration_delay);

  // `servers` are on the list, and outlive it. It is read at first, and then only written.
  MigrationRecord(MonitorContext& context, std::string pool, uint64_t list,
                  std::vector<ServerMonitor*> servers);

  uint64_t list() const { return list_; }
  // Goes on asking the servers. Returns whether it has finished.
  bool Read(Duration migration_delay);
  // Begins another reading, which does not prolong the item's life.
  void ReadAgain();
  // The furthest that any of them has. Any client could have stored it.
  const std::optional<PoolHistory>& found() const { return found_; }
  // To be called all through the migration, since the item soon expires.
  void Write(const PoolHistory& history, Duration migration_delay);

 private:
  struct Holder {
    enum class State : uint8_t { kUnasked, kHasIt, kAsked };

    Holder(MigrationRecord& record, const ServerMonitor& server);
    void Send(const Request& request, std::string value = {});

    const ServerMonitor& monitor;
    State state = State::kUnasked;
    std::pair<Migration::Phase, uint64_t> written;  // and to which incarnation
    Instant renew_at;
    ControlConnection connection;
  };

  void OnResult(Holder& holder, const ControlConnection::Result& result);
  void Note(const std::string& text);

  MonitorContext& context_;
  std::string pool_;
  uint64_t list_;
  std::string key_ = Key(pool_, list_);
  std::deque<Holder> holders_;
  bool is_read_ = false;
  bool any_answered_ = false;
  bool unconfirmed_ = false;  // `found_` is from an earlier reading
  Instant found_at_;
  Timer patience_{context_.loop, [this] { context_.status_changed = true; }};
  std::optional<PoolHistory> found_;
  std::pair<bool, Migration::Phase> progress_;  // of that: whether it is to the list, and its phase
};

}  // namespace carpool
