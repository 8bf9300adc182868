// The settings that say how a sharded pool places its keys, and which of them go together.
#pragma once

#include <span>
#include <string_view>

#include "proxy/config/settings.h"

namespace carpool {

// Those that only a pool with `servers` has.
std::span<const Setting<PoolConfig>> ShardSettings();

ValueError ReadKeyHash(std::string_view text, KeyHash& hash);
ValueError ReadHashTag(std::string_view text, std::string& tag);

// What speaks against the pool's distribution, given its hash and its servers.
ValueError CheckPlacement(const PoolConfig& pool);

}  // namespace carpool
