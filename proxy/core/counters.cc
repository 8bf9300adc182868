#include "proxy/core/counters.h"

#include "proxy/runtime/check.h"

namespace carpool {
namespace {

std::vector<CounterInfo>& Registry() {
  static std::vector<CounterInfo> counters = {
      {"curr_connections", "connections", "Clients that are connected."},
      {"total_connections", "accepted_connections_total", "Clients accepted."},
      {"rejected_connections", "rejected_connections_total", "Clients refused at the limit."},
      {"cmd_get"},
      {"cmd_set"},
      {"cmd_flush"},
      {"cmd_touch"},
      {"get_hits"},
      {"get_misses"},
      {"delete_hits"},
      {"delete_misses"},
      {"incr_hits"},
      {"incr_misses"},
      {"decr_hits"},
      {"decr_misses"},
      {"cas_hits"},
      {"cas_misses"},
      {"cas_badval"},
      {"touch_hits"},
      {"touch_misses"},
      {"bytes_read", "received_bytes_total", "Bytes from clients."},
      {"bytes_written", "sent_bytes_total", "Bytes to clients."},
      {"curr_requests", "open_requests", "Requests under way, one for each key."},
      {"failed_requests"},
      {"evicted_clients", "evicted_clients_total", "Clients closed for holding too much."},
      {"batches", "batches_total", "Merged gets sent to servers."},
      {"batched_keys", "batched_keys_total", "Keys in those gets."},
      {"collapsed_keys", "collapsed_keys_total", "Gets that shared another's key in a batch."},
      {"retries", "retries_total", "Reads tried again."},
      {"shed_requests", "shed_requests_total", "Requests refused for want of room."},
      {"upstream_connects", "upstream_connects_total", "Connections to servers begun."},
      {"upstream_failures", "upstream_failures_total", "Connections to servers that failed."},
      {"udp_keys", "udp_keys_total", "Keys asked for by UDP."},
      {"udp_lost_keys", "udp_lost_keys_total", "Gets whose UDP reply was lost or late."},
      {"udp_fallbacks", "udp_fallbacks_total", "Gets that went by TCP instead."},
      {"buffer_bytes", "buffer_bytes", "Memory that counts towards max_buffer_bytes."},
      {"refetched_keys", "refetched_keys_total",
       "Reads that were put off for want of room for their values."},
      {"cmd_meta"},
  };
  return counters;
}

}  // namespace

const std::vector<CounterInfo>& AllCounters() { return Registry(); }

Counter RegisterCounter(const CounterInfo& info) {
  Check(Registry().size() < static_cast<size_t>(Counter::kCount));
  Registry().push_back(info);
  return static_cast<Counter>(Registry().size() - 1);
}

}  // namespace carpool
