// Holds a history to what docs/reference/consistency.md promises.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "tests/history/history.h"

namespace carpool::history {

struct Terms {
  bool several_homes = false;  // otherwise each key is linearizable
  bool several_proxies = false;
  bool leases = false;
  bool guards_fills = true;    // with leases, unless a server has no cas values
  bool leases_by_key = false;  // then any set or add may be refused as a fill
  bool cache_aside = false;
  bool fans_out = false;  // so one child may apply a write that another refuses
  bool warms = false;
  // Some replica that should have a key always does, so only a command can remove it.
  bool retains = false;
  bool counts_once = false;         // no counter gives a number twice
  std::vector<Time> server_faults;  // when each began
  bool only_restarts = false;       // are among them, so proxies disagree only on writes that race
  // Faults, and their aftermath. Outside it no command fails, and all proxies agree.
  Time storm_begins = kNever;
  Time storm_ends = kNever;
  Time longest_wait = kNever;  // for an answer
};

// The first promise that is broken, with the events of its key.
std::optional<std::string> Check(const std::vector<Event>& events, const Terms& terms);

}  // namespace carpool::history
