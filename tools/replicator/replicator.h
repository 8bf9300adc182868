// The running replicator: resolves the names, listens for peers, and keeps a session going.
#pragma once

#include <atomic>

#include "proxy/runtime/event_fd.h"
#include "proxy/runtime/values.h"
#include "tools/replicator/metrics.h"
#include "tools/replicator/options.h"

namespace carpool::replicator {

// Runs on this thread until it fails or is asked to stop. Whoever adds to `stop_requests` notifies
// the wake-up. After the first it hands over the queued changes, and after the second it does not.
ValueError Replicate(const Options& options, Metrics& metrics, const EventFd& wakeup,
                     const std::atomic<int>& stop_requests);

}  // namespace carpool::replicator
