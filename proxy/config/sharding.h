// The settings that say how a sharded pool places its keys, and which of them go together.
#pragma once

#include <span>
#include <string_view>

#include "proxy/config/settings.h"

namespace carpool {

// Those that only a pool with `servers` has.
std::span<const Setting<PoolConfig>> ShardSettings();

Complaint ReadKeyHash(std::string_view text, KeyHash& hash);
Complaint ReadHashTag(std::string_view text, std::string& tag);

// What speaks against the pool's distribution, given its hash and its servers.
Complaint CheckPlacement(const PoolConfig& pool);
// What speaks against the pool's `auto_eject`, given how `config` uses the pool.
Complaint CheckEjection(const Config& config, const PoolConfig& pool);

}  // namespace carpool
