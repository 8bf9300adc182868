#include "proxy/config/sharding.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <set>
#include <string>

#include "proxy/config/setting_kinds.h"

namespace carpool {
namespace {

constexpr auto kShardSettings = std::to_array<Setting<PoolConfig>>({
    Member<&PoolConfig::scheme, &PlacementScheme::distribution>::Choice<kDistributionNames>(
        "distribution"),
    Member<&PoolConfig::scheme, &PlacementScheme::hash>::Choice<kKeyHashNames>("hash"),
    {"hash_tag",
     [](std::string_view text, PoolConfig& it) { return ReadHashTag(text, it.scheme.hash_tag); },
     [](const PoolConfig& it) { return it.scheme.hash_tag; }},
    Member<&PoolConfig::auto_eject>::Bool("auto_eject"),
    Member<&PoolConfig::eject_for>::Time<0>("eject_for"),
    Member<&PoolConfig::eject_ttl_seconds>::Ttl<1>("eject_ttl"),
});

}  // namespace

std::span<const Setting<PoolConfig>> ShardSettings() { return kShardSettings; }

ValueError ReadKeyHash(std::string_view text, KeyHash& hash) {
  return ReadChoice(text, kKeyHashNames, hash);
}

ValueError ReadHashTag(std::string_view text, std::string& tag) {
  if (text.size() != 2) return fmt::format("'{}' is not two characters, such as \"{{}}\"", text);
  tag = text;
  return {};
}

ValueError CheckPlacement(const PoolConfig& pool) {
  const Distribution distribution = pool.scheme.distribution;
  const bool is_twemproxys =
      distribution == Distribution::kKetama || distribution == Distribution::kModula;
  // No default, since a wrong guess would move nearly every key.
  if (is_twemproxys && pool.scheme.hash == KeyHash::kXxh3) {
    return fmt::format(
        "{} needs a 'hash' other than xxh3: twemproxy's default is fnv1a_64, and libmemcached's "
        "weighted ketama has md5",
        Name(distribution));
  }
  if (!is_twemproxys && pool.scheme.hash != KeyHash::kXxh3) {
    return fmt::format("the hash {} needs the 'distribution' ketama or modula",
                       Name(pool.scheme.hash));
  }
  std::set<std::string> names;
  for (const ServerConfig& server : pool.servers) {
    if ((distribution == Distribution::kJump || distribution == Distribution::kCh3) &&
        server.weight != 1) {
      return fmt::format("{} has a weight, and {} takes none", server.id(), Name(distribution));
    }
    const std::string name = PlacedAs(server, distribution);
    if (!names.insert(name).second) return fmt::format("two servers are named '{}'", name);
  }
  return {};
}

}  // namespace carpool
