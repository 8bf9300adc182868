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

#include "balancer/atomic_snapshot.h"
#include "proxy/config/config.h"
#include "proxy/core/counters.h"
#include "proxy/core/journal.h"
#include "proxy/core/request_samples.h"
#include "proxy/core/routing_table.h"
#include "proxy/runtime/mailbox.h"
#include "proxy/runtime/resolver.h"

namespace carpool {

// What goes with a connection from one process to the next, between two of its requests.
struct ClientState {
  bool logged_in = false;
  std::string input;   // received, and not begun
  std::string misses;  // see FillTracker::Export()
};

// A client, handed to this reactor by the one that accepted it or by the last process.
struct Accepted {
  int descriptor;
  size_t listener;
  std::shared_ptr<const ClientState> state;  // null if it is new
};

// The answer to a OwedDelete: no reactor will read the old value any more.
struct OwedDeleteAck {
  size_t reactor;
  uint64_t number;
};

// Keys to copy to those of their homes in the pool that lack them.
struct RestoreKeys {
  uint64_t id;
  std::string pool;
  std::vector<std::string> keys;  // in the answer, those that must be tried again
};

// A write has deleted its key from a replica that it could not bring in line.
struct LostCopy {
  std::string pool;
  std::string key;
};

// Finish what has been received, then end.
struct Stop {
  std::function<void(Accepted)> hand_over;  // if clients go to a successor
};

// What the last process owes. Those that come before the first configuration are all that it does.
struct InheritedDebts {
  std::vector<Journal::Entry> entries;
  std::string memberships;
  std::string ejections;
  std::function<void()> on_recorded;  // once no reactor can read the old values
};

// Asks for a call on the control thread, after which the journal is written anew.
struct JournalChange {
  std::function<void()> change;
};

// For the log, which reactors do not write.
struct Warning {
  std::string text;
};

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

// With a pool's name, it stands for a server: it is owed the deletes that must await a hand-over.
inline constexpr std::string_view kDeferredPrefix = "pool ";

// The server did not confirm a write, or is to hear of a delete elsewhere.
struct OwedDelete {
  std::string server;
  std::string key;  // empty for flush_all
  uint64_t doubt;   // see Operation::Attempt
  OwedDeleteAck ack;
  // For a write in doubt that would leave a value: the mark that a copy of it would leave. Empty if
  // that is not known.
  std::optional<std::string> raced_mark;
  bool broadcast = false;  // the ack need only say that the owed delete is stored
  bool at_once =
      false;  // other replicas have the key, so it may be put in doubt instead of waiting
};

// An abandoned connection has ended, so nothing more can land from it.
struct DoubtSettled {
  std::string server;
  uint64_t doubt;
};

// Asks for a call, on the control thread, once no server in the table is owed anything.
struct ReplayWaiter {
  std::function<void()> on_clear;
};

// A reactor has freed much memory, which the allocator would keep.
struct TrimMemory {};

using ReactorMessage = std::variant<Accepted, OwedDeleteAck, RestoreKeys, Stop>;
using ControlMessage =
    std::variant<RestoreKeys, LostCopy, Outage, Overflow, OwedDelete, DoubtSettled, ReplayWaiter,
                 TrimMemory, Resolved, InheritedDebts, JournalChange, Warning,
                 std::shared_ptr<const Config>, Stop>;

struct SharedState {
  struct ReactorSlot {
    explicit ReactorSlot(std::function<void()> wake) : mailbox(std::move(wake)) {}

    Counters counters;
    RequestSamples samples;
    // Of the oldest topology whose routes still have operations.
    std::atomic<uint64_t> generation = 0;
    Mailbox<ReactorMessage> mailbox;
  };

  explicit SharedState(std::function<void()> wake_control) : control(std::move(wake_control)) {}

  uint64_t Total(Counter counter) const {
    uint64_t sum = 0;
    for (const ReactorSlot& reactor : reactors) sum += reactor.counters.Get(counter);
    return sum;
  }

  AtomicSnapshot<RoutingTable> table;
  // Past this, other proxies may have moved keys unseen, as when the process has been frozen.
  std::atomic<Instant> table_valid_until = Instant::max();
  Mailbox<ControlMessage> control;
  std::deque<ReactorSlot> reactors;  // complete before any thread starts
  std::atomic<FileState> config_file = FileState::kInForce;
  AtomicSnapshot<std::string> config_error;  // while it is refused
  // The totals at the last `stats reset`, which any reactor may take.
  std::array<std::atomic<uint64_t>, static_cast<size_t>(Counter::kCount)> at_reset{};
};

}  // namespace carpool
