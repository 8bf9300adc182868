// The settings that take one value. A flag and the key of the same name are read by the same code.
#pragma once

#include <span>
#include <string_view>

#include "proxy/config/config.h"
#include "proxy/config/values.h"

namespace carpool {

template <typename Target>
struct Setting {
  std::string_view name;
  Complaint (*read)(std::string_view text, Target& target);
};

std::span<const Setting<Config>> ProxySettings();
// Those of every pool.
std::span<const Setting<PoolConfig>> PoolSettings();
// Those that only a replicated pool has.
std::span<const Setting<PoolConfig>> ReplicaSettings();
// Those of every route.
std::span<const Setting<RouteConfig>> RouteSettings();

// What speaks against the pool's `udp`.
Complaint CheckUdp(const PoolConfig& pool);

// A duration in whole seconds. A bare number is seconds too, as in the protocol.
Complaint ReadTtl(std::string_view text, int32_t least, int32_t& seconds);

}  // namespace carpool
