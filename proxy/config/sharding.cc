#include "proxy/config/sharding.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <set>
#include <string>

namespace carpool {
namespace {

template <typename Enum>
ValueError ReadName(std::string_view text, std::span<const std::string_view> names, Enum& value) {
  const auto found = std::ranges::find(names, Lower(text));
  if (found != names.end()) {
    value = static_cast<Enum>(found - names.begin());
    return {};
  }
  std::string list;
  for (const std::string_view name : names) list.append(list.empty() ? "" : ", ").append(name);
  return fmt::format("'{}' is not one of {}", text, list);
}

constexpr auto kShardSettings = std::to_array<Setting<PoolConfig>>({
    {"distribution",
     [](std::string_view text, PoolConfig& it) {
       return ReadName(text, kDistributionNames, it.scheme.distribution);
     }},
    {"hash",
     [](std::string_view text, PoolConfig& it) { return ReadKeyHash(text, it.scheme.hash); }},
    {"hash_tag",
     [](std::string_view text, PoolConfig& it) { return ReadHashTag(text, it.scheme.hash_tag); }},
    {"auto_eject",
     [](std::string_view text, PoolConfig& it) { return ReadBool(text, it.auto_eject); }},
    {"eject_for",
     [](std::string_view text, PoolConfig& it) {
       return ReadDuration(text, {}, kLongestPeriod, it.eject_for);
     }},
    {"eject_ttl",
     [](std::string_view text, PoolConfig& it) { return ReadTtl(text, 1, it.eject_ttl_seconds); }},
});

}  // namespace

std::span<const Setting<PoolConfig>> ShardSettings() { return kShardSettings; }

ValueError ReadKeyHash(std::string_view text, KeyHash& hash) {
  return ReadName(text, kKeyHashNames, hash);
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
