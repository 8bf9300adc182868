// The main thread of a running proxy: signals, reloads, and what systemd is told.
#pragma once

#include <csignal>

#include "absl/status/status.h"
#include "proxy/app/config_watch.h"
#include "proxy/config/config.h"

namespace carpool {

// Call it before any thread starts, so that only this one receives them.
sigset_t BlockSignals();

// Returns when it has been told to stop, and has drained.
absl::Status Serve(const Config& config, ConfigWatch& watch, bool takeover);

}  // namespace carpool
