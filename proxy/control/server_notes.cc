#include "proxy/control/shortcomings.h"

#include <fmt/format.h>

#include <cstdlib>

namespace carpool {

std::vector<std::string> Shortcomings(const Topology::Server& server, const ServerTraits& traits) {
  std::vector<std::string> notes;
  const auto lacks = [&](std::string_view what, const MemcachedVersion& first) {
    return fmt::format("{} and lacks {} of memcached {} or later",
                       traits.is_proxy ? "is a proxy" : "is version " + traits.version, what,
                       fmt::join(first, "."));
  };
  const auto add = [&](bool applies, const std::string& cause, std::string_view effect) {
    if (applies) notes.push_back(fmt::format("{}, so {}", cause, effect));
  };
  if (!traits.has_cas) {
    const std::string cause =
        traits.has_meta ? "has no cas values (-C)" : lacks("the meta commands", kFirstWithMeta);
    add(server.Has(role::kReplica), cause,
        "each key of its pool is read from one replica, and counters are not copied");
    add(server.Has(role::kLeases), cause,
        "leases are off for its keys: nothing stops a herd or a stale fill");
    add(server.Has(role::kCold), cause,
        "the warm-up's copies are unguarded: one may outlive a delete by a round trip");
  }
  add(server.Has(role::kWarm) && !traits.has_meta_get, lacks("the command mg", kFirstWithMetaGet),
      "its values are served but not copied, as their TTLs are unknown");
  add(server.Has(role::kBroadcasts) && !traits.has_flag_p, lacks("the flag P", kFirstWithFlagP),
      "broadcasts reach it as plain deletes");
  add(server.Has(role::kReplica) && traits.is_proxy, "is a proxy",
      "it is not refilled in the background");
  if (server.draining)
    notes.emplace_back(server.in_use ? "is draining" : "has drained, and may be switched off");
  add(server.uses_udp && !traits.has_full_meta_get, lacks("the UDP replies", kFirstWithFullMetaGet),
      "gets go to it by TCP");
  add(server.debt_overflow == DebtOverflow::kFlush && !traits.takes_flush, "refuses flush_all",
      "past max_owed_keys it stays out until it is empty");
  add(traits.clock_ahead_seconds != 0,
      fmt::format("has a clock that is {} s {}", std::abs(traits.clock_ahead_seconds),
                  traits.clock_ahead_seconds > 0 ? "ahead" : "behind"),
      "expiries that are given as dates are off by as much");
  return notes;
}

}  // namespace carpool
