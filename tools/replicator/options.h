// What the command line asks for.
#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "proxy/runtime/engine.h"

namespace carpool::replicator {

struct Endpoint {
  std::string host;
  uint16_t port = 0;
};

struct Options {
  Endpoint self;
  std::vector<Endpoint> peers;  // each stands for all its addresses
  std::string dns_server;       // empty for the system's
  std::optional<Address> admin;
  Duration dns_refresh = std::chrono::seconds(2);
  Duration timeout = std::chrono::seconds(10);
  Duration nudge = std::chrono::milliseconds(100);
  size_t max_versions = 1'000'000;
  size_t max_queued_keys = 100'000;
  uint16_t port_offset = 1000;
  uint32_t mark = 0;  // the bit that copies carry in their flags, or none
};

// Where the replicator of the memcached at `address` listens. Null if that is past the last port.
inline std::optional<Address> ReplicatorAddress(const std::string& ip, uint32_t memcached_port,
                                                const Options& options) {
  const uint32_t port = memcached_port + options.port_offset;
  return port > UINT16_MAX ? std::nullopt : Address::FromIp(ip, port);
}

}  // namespace carpool::replicator
