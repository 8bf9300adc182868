#include "proxy/control/server_notes.h"

#include <fmt/format.h>

#include <algorithm>
#include <cstdlib>
#include <utility>

#include "proxy/runtime/log.h"

namespace carpool {
namespace {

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

}  // namespace

void ServerNotes::Update() {
  std::vector<std::string> notes = Shortcomings(server_, traits_);
  if (server_.draining) {
    notes.emplace_back(server_.in_use || !caught_up_ ? "is draining"
                                                     : "has drained, and may be switched off");
  }
  if (server_.id.starts_with(kUnlistedPrefix)) {
    notes.emplace_back(
        "is down, since only other proxies list it; list it as draining, or rename the pool if "
        "theirs is another");
  }
  if (slow_) notes.emplace_back("is slow beside the other replicas, so reads avoid it");
  if (!overflow_note_.empty()) notes.push_back(overflow_note_);
  for (const std::string& note : notes) {
    if (std::ranges::count(logged_, note) == 0)
      LogWarning(fmt::format("server {} {}", server_.id, note));
  }
  logged_ = notes;
  if (!down_reason_.empty()) notes.insert(notes.begin(), "is down: " + down_reason_);
  all_ =
      notes.empty() ? nullptr : std::make_shared<const std::vector<std::string>>(std::move(notes));
  changed_ = true;
}

void ServerNotes::OnSurveyed(const ServerTraits& traits) {
  if (std::exchange(traits_, traits) != traits) Update();
}

void ServerNotes::OnOverflow(const std::string& words) {
  overflow_note_ = fmt::format("has answered '{}', so it is asked for fewer keys at a time", words);
  Update();
}

void ServerNotes::SetSlow(bool slow) {
  if (std::exchange(slow_, slow) == slow) return;
  if (!slow) LogInfo(fmt::format("server {} is no longer slow", server_.id));
  Update();
}

void ServerNotes::OnFailure(const std::string& reason, bool was_up, int64_t unix_now) {
  if (was_up || last_outage_ == nullptr)
    last_outage_ = std::make_shared<ServerStatus::LastOutage>(unix_now, reason);
  // Once for the outage, and once more for each new reason that keeps the server out.
  if (std::exchange(down_reason_, reason) == reason) return;
  LogWarning(fmt::format("server {} {} down: {}", server_.id, was_up ? "is" : "stays", reason));
  Update();
}

void ServerNotes::OnRecovery() {
  down_reason_.clear();
  Update();
}

}  // namespace carpool
