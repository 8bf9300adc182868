// The settings that take one value. A flag and the key of the same name are read by the same code.
#pragma once

#include <span>
#include <string_view>

#include "proxy/config/config.h"
#include "proxy/runtime/values.h"

namespace carpool {

inline constexpr size_t kMaxPools = 4096;
inline constexpr int64_t kMaxConnections = 16;

template <typename Target>
struct Setting {
  std::string_view name;
  ValueError (*read)(std::string_view text, Target& target);
  // What `read` would take. Empty if it is not set.
  std::string (*show)(const Target& target);
};

// `value` becomes the place of the text among `names`.
ValueError ReadChoice(std::string_view text, std::span<const std::string_view> names,
                      size_t& value);
template <typename Value>
ValueError ReadChoice(std::string_view text, std::span<const std::string_view> names,
                      Value& value) {
  size_t place = 0;
  ValueError bad = ReadChoice(text, names, place);
  if (!bad) value = static_cast<Value>(place);
  return bad;
}

std::span<const Setting<Config>> ProxySettings();
// Those of every pool.
std::span<const Setting<PoolConfig>> PoolSettings();
// Those that only a pool with `servers` has.
std::span<const Setting<PoolConfig>> ShardSettings();
// Those that only a replicated pool has.
std::span<const Setting<PoolConfig>> ReplicaSettings();
// Those of every route.
std::span<const Setting<RouteConfig>> RouteSettings();

// `name` if a pool may have it, and otherwise with '_' for what it may not.
std::string AsPoolName(std::string name);

// What speaks against the pool's `udp`.
ValueError CheckUdp(const PoolConfig& pool);
// What speaks against the pool's distribution, given its hash and its servers.
ValueError CheckPlacement(const PoolConfig& pool);

ValueError ReadHashTag(std::string_view text, std::string& tag);

// A duration in whole seconds. A bare number is seconds too, as in the protocol.
ValueError ReadTtl(std::string_view text, int32_t least, int32_t& seconds);

// Adds the server unless the pool has it, or its name, already. A shard may have several names.
ValueError AddServer(ServerConfig server, PoolConfig& pool);

Address DefaultListenAddress();
// Adds the listener unless its address is taken.
ValueError AddListener(ListenerConfig listener, std::vector<ListenerConfig>& listeners);
// Adds a listener for each address of a list with commas.
ValueError AddListeners(std::string_view list, const std::string& folder,
                        const std::vector<RouteConfig>& routes,
                        std::vector<ListenerConfig>& listeners);

}  // namespace carpool
