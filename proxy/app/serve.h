// The main thread of a running proxy: signals, reloads, and what systemd is told.
#pragma once

#include <csignal>
#include <initializer_list>

#include "absl/status/status.h"
#include "proxy/app/config_watch.h"
#include "proxy/app/successor.h"
#include "proxy/config/config.h"

namespace carpool {

// Call it before any thread starts, so that only this one receives them.
sigset_t BlockSignals(std::initializer_list<int> others = {});

// Returns when it has been told to stop, and has drained.
absl::Status Serve(const Config& config, ConfigWatch& watch, bool takeover, Successor successor);

}  // namespace carpool
