// Makes the table's topology from the configuration and the addresses of its names.
#pragma once

#include <memory>

#include "proxy/core/routing_table.h"
#include "proxy/runtime/dns_cache.h"

namespace carpool {

// Puts one server for each address in the place of a name with dns+, if that has resolved.
std::vector<ServerConfig> ExpandNames(const std::vector<ServerConfig>& entries,
                                      const DnsCache& dns);

// `config` is valid, and its names are expanded. Unchanged placements and ejections are taken over
// from `previous`, if any.
std::shared_ptr<const Topology> BuildTopology(const Config& config, const DnsCache& dns,
                                              const Topology* previous, size_t reactors);

// The servers that hold `key` beside `server`, in every replicated pool where that one does.
std::vector<size_t> OtherReplicas(const Topology& topology, const std::string& server,
                                  std::string_view key);

// A server may hold the keys of other pools too.
bool IsRoutedTo(const Topology& topology, size_t pool, std::string_view key);

}  // namespace carpool
