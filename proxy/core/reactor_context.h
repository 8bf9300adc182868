// What everything inside one reactor works with. The reactor owns it, and it outlives its users.
#pragma once

#include <cstddef>
#include <cstdint>

#include "batching/linger.h"
#include "proxy/config/config.h"
#include "proxy/core/background_writes.h"
#include "proxy/core/busy_poll.h"
#include "proxy/core/counters.h"
#include "proxy/core/operation.h"
#include "proxy/core/shared_state.h"
#include "proxy/runtime/loop.h"

namespace carpool {

struct ReactorContext {
  ReactorContext(Engine& engine, SharedState& shared, size_t number)
      : loop(engine),
        index(number),
        counters(shared.reactors[number].counters),
        samples(shared.reactors[number].samples),
        control(shared.control),
        last_id(uint64_t{number} << 48) {}

  // Never 0, and unique in the process.
  uint64_t NewId() { return ++last_id; }
  // Logs it, unless it has done so lately by `last_time`.
  void Warn(Instant& last_time, std::string_view text) {
    if (last_time != Instant() && loop.now() < last_time + std::chrono::seconds(10)) return;
    last_time = loop.now();
    control.Post(Warning{std::string(text)});
  }

  Loop loop;
  Linger linger{{}};
  BusyPoll busy_poll;
  OperationPool operations;
  BackgroundWrites background;
  size_t index;
  Counters& counters;
  RequestSamples& samples;
  Mailbox<ControlMessage>& control;
  const Config* config = nullptr;  // the current one
  uint64_t last_id;
  uint64_t unconfirmed_writes = 0;   // since it started
  int busy_clients = 0;              // with a request open
  int peak_busy_clients = 0;         // in this turn
  int keys_in_flight = 0;            // to all servers
  int awaited_connections = 0;       // that carry them
  size_t backlog_bytes = 0;          // of clients' input that lies in no Block
  size_t max_operations = SIZE_MAX;  // past which no client may have many open
  bool short_of_memory = false;
};

}  // namespace carpool
