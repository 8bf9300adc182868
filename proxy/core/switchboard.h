// All that threads share: the table, their mailboxes and their counters.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <deque>
#include <functional>
#include <memory>
#include <string>
#include <utility>
#include <variant>
#include <vector>

#include "balancer/published.h"
#include "proxy/config/config.h"
#include "proxy/core/counters.h"
#include "proxy/core/table.h"
#include "proxy/io/mailbox.h"

namespace carpool {

// A new client, dealt to this reactor by the one that accepted it.
struct Accepted {
  int descriptor;
  size_t listener;
};

// The answer to a Debt: no reactor will read the old value any more.
struct Receipt {
  size_t reactor;
  uint64_t number;
};

// Finish what has been received, then end.
struct Stop {};

// Traffic shows that the server is down.
struct Outage {
  std::string server;
  uint64_t outages_seen;
  std::string reason;
};

// The server could not answer all that it was asked at once, so it is asked for less.
struct Overflow {
  std::string server;
  std::string words;  // its own
};

// The server did not confirm a write, or is to hear of a delete elsewhere.
struct Debt {
  std::string server;
  std::string key;  // empty for flush_all
  uint64_t doubt;   // see Operation::Attempt
  Receipt receipt;
  bool broadcast = false;  // the receipt need only say that the debt is stored
};

// An abandoned connection has ended, so nothing more can land from it.
struct DoubtSettled {
  std::string server;
  uint64_t doubt;
};

// Asks for a call, on the control thread, once no server in the table is owed anything.
struct Audit {
  std::function<void()> on_clear;
};

// A reactor has freed much memory, which the allocator would keep.
struct Trim {};

struct Resolved {
  std::string host;
  std::vector<std::string> ips;
  std::string error;  // with addresses too, if the query for IPv4 failed and that for IPv6 did not
};

using ReactorMessage = std::variant<Accepted, Receipt, Stop>;
using ControlMessage = std::variant<Outage, Overflow, Debt, DoubtSettled, Audit, Trim, Resolved,
                                    std::shared_ptr<const Config>, Stop>;

struct Switchboard {
  struct Desk {
    explicit Desk(std::function<void()> wake) : mailbox(std::move(wake)) {}

    Counters counters;
    Mailbox<ReactorMessage> mailbox;
  };

  explicit Switchboard(std::function<void()> wake_control) : control(std::move(wake_control)) {}

  uint64_t Total(Counter counter) const {
    uint64_t sum = 0;
    for (const Desk& reactor : reactors) sum += reactor.counters.Get(counter);
    return sum;
  }

  Published<Table> table;
  Mailbox<ControlMessage> control;
  std::deque<Desk> reactors;  // complete before any thread starts
  // The totals at the last `stats reset`, which any reactor may take.
  std::array<std::atomic<uint64_t>, kCounterNames.size()> at_reset{};
};

}  // namespace carpool
