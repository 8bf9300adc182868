#include "proxy/admin/page_data.h"

#include <fmt/chrono.h>

#include <chrono>
#include <ctime>

#include "proxy/admin/json.h"
#include "proxy/runtime/log.h"
#include "proxy/runtime/machine.h"
#include "proxy/runtime/version.h"

namespace carpool {
namespace {

constexpr int64_t kSecondsOfOldNews = 86400;

template <typename Name>
AdminJson Latencies(const std::vector<CounterSet<Name>>& counters) {
  AdminJson buckets;
  for (int i = 0; i < kLatencyBuckets; ++i)
    buckets.push_back(Sum(counters, Nth(Name::kLatencies, i)));
  return buckets;
}

AdminJson Notes(const ServerStatus& status) {
  constexpr std::string_view kDown = "is down";
  const ServerStatus::LastOutage* outage = status.last_outage.get();
  const std::string when =
      outage == nullptr ? ""
                        : fmt::format("{:%Y-%m-%d %H:%M:%S} UTC", fmt::gmtime(outage->began_unix));
  AdminJson notes = AdminJson::array();
  for (std::string note : status.notes == nullptr ? std::vector<std::string>() : *status.notes) {
    if (outage != nullptr && note.starts_with(kDown)) note += " (since " + when + ")";
    notes.push_back(AsText(note));
  }
  if (status.up && outage != nullptr && outage->began_unix > std::time(nullptr) - kSecondsOfOldNews)
    notes.push_back(
        AsText(fmt::format("went down at {} ({}), and is up again", when, outage->reason)));
  return notes;
}

AdminJson MemberData(const StatusSnapshot::Member& member) {
  AdminJson data = {{"name", AsText(member.name)}, {"share", member.share}};
  if (member.server == nullptr) return data;
  const auto total = [&](ServerCounter name) { return Sum(*member.server->counters, name); };
  data["up"] = member.status->up;
  data["version"] = AsText(member.status->traits.version);
  data["notes"] = Notes(*member.status);
  data["requests"] = total(ServerCounter::kRequests);
  data["errors"] = total(ServerCounter::kErrors);
  data["owed"] = member.status->owed_keys;
  data["window"] = total(ServerCounter::kWindowKeys);
  data["queued"] = total(ServerCounter::kOpenRequests);
  data["latencies"] = Latencies(*member.server->counters);
  return data;
}

AdminJson PoolData(const StatusSnapshot& snapshot, size_t index) {
  const Topology& topology = *snapshot.table->topology;
  const PoolConfig& config = topology.config.pools[index];
  const std::vector<PoolCounters>& counters = *topology.pools[index].counters;
  AdminJson data = {{"name", config.name},
                    {"replicated", config.replicated},
                    {"type", config.route_type},
                    {"children", config.children},
                    {"members", AdminJson::array()},
                    {"activity", AsText(snapshot.table->pools[index].activity)},
                    {"keysLeft", snapshot.table->pools[index].keys_left},
                    {"gutter", config.gutter},
                    {"warmFrom", config.warm_from},
                    {"requests", Sum(counters, PoolCounter::kRequests, kCommandNames.size())},
                    {"errors", Sum(counters, PoolCounter::kErrors, kCommandNames.size())},
                    {"latencies", Latencies(counters)},
                    {"hits", Sum(counters, PoolCounter::kHits)},
                    {"misses", Sum(counters, PoolCounter::kMisses)}};
  for (const StatusSnapshot::Member& member : snapshot.Members(index))
    data["members"].push_back(MemberData(member));
  return data;
}

}  // namespace

std::string RenderPageData(const StatusSnapshot& snapshot) {
  AdminJson data = {{"version", kRelease},
                    {"engine", snapshot.engine},
                    {"reactors", snapshot.shared.reactors.size()},
                    {"uptime", std::time(nullptr) - snapshot.started_unix},
                    {"clock", InSeconds(Instant::clock::now().time_since_epoch())},
                    {"memory", ResidentBytes()},
                    {"connections", snapshot.shared.Total(Counter::kCurrConnections)},
                    {"batches", snapshot.shared.Total(Counter::kBatches)},
                    {"mergedKeys", snapshot.shared.Total(Counter::kBatchedKeys) +
                                       snapshot.shared.Total(Counter::kCollapsedKeys)},
                    {"firstBucketNanos", 1 << kFirstLatencyBit}};
  for (size_t i = 0; i < snapshot.table->topology->pools.size(); ++i)
    data["pools"].push_back(PoolData(snapshot, i));
  uint64_t version = 0;
  if (const auto error = snapshot.shared.config_error.Poll(version))
    data["reloadError"] = AsText(*error);
  return Dump(data);
}

}  // namespace carpool
