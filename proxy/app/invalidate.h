// `carpool invalidate`: deletes the keys on standard input, one to a line, wherever the routes say.
//
// It is a proxy with no address, whose one client is that input. So its deletes take the same
// steps, in the same order, and what cannot be delivered is owed, stored and retried as usual.
#pragma once

#include <csignal>

#include "absl/status/status.h"
#include "proxy/app/config_watch.h"

namespace carpool {

// Returns when the input has ended and every delete is delivered, or on one of `signals`, which are
// blocked. With `echo` it prints each key that it has taken charge of.
absl::Status Invalidate(Config config, ConfigWatch& watch, const sigset_t& signals, bool echo);

}  // namespace carpool
