#include "proxy/admin/page_data.h"

#include <chrono>
#include <ctime>
#include <nlohmann/json.hpp>

#include "proxy/runtime/log.h"
#include "proxy/runtime/machine.h"
#include "proxy/runtime/version.h"

namespace carpool {
namespace {

using PageJson = nlohmann::json;

PageJson MemberData(const StatusSnapshot::Member& member) {
  PageJson data = {{"name", AsText(member.name)}, {"share", member.share}};
  if (member.server == nullptr) return data;
  const auto total = [&](ServerCounter name) { return Sum(*member.server->counters, name); };
  data["up"] = member.status->up;
  data["version"] = AsText(member.status->traits.version);
  data["notes"] = PageJson::array();
  if (const auto& notes = member.status->notes) {
    for (const std::string& note : *notes) data["notes"].push_back(AsText(note));
  }
  data["owed"] = member.status->owed_keys;
  data["window"] = total(ServerCounter::kWindowKeys);
  data["queued"] = total(ServerCounter::kOpenRequests);
  for (int i = 0; i < kLatencyBuckets; ++i)
    data["latencies"].push_back(total(Nth(ServerCounter::kLatencies, i)));
  return data;
}

PageJson PoolData(const StatusSnapshot& snapshot, size_t index) {
  const Topology& topology = *snapshot.table->topology;
  const PoolConfig& config = topology.config.pools[index];
  const auto total = [&](PoolCounter name) { return Sum(*topology.pools[index].counters, name); };
  uint64_t requests = 0;
  uint64_t errors = 0;
  for (size_t command = 0; command < kCommandNames.size(); ++command) {
    requests += total(Nth(PoolCounter::kRequests, command));
    errors += total(Nth(PoolCounter::kErrors, command));
  }
  PageJson data = {{"name", config.name},
                   {"replicated", config.replicated},
                   {"type", config.route_type},
                   {"children", config.children},
                   {"members", PageJson::array()},
                   {"activity", AsText(snapshot.table->pools[index].activity)},
                   {"keysLeft", snapshot.table->pools[index].keys_left},
                   {"gutter", config.gutter},
                   {"warmFrom", config.warm_from},
                   {"requests", requests},
                   {"errors", errors},
                   {"hits", total(PoolCounter::kHits)},
                   {"misses", total(PoolCounter::kMisses)}};
  for (const StatusSnapshot::Member& member : snapshot.Members(index))
    data["members"].push_back(MemberData(member));
  return data;
}

}  // namespace

std::string RenderPageData(const StatusSnapshot& snapshot) {
  PageJson data = {
      {"version", kRelease},
      {"engine", snapshot.engine},
      {"reactors", snapshot.shared.reactors.size()},
      {"uptime", std::time(nullptr) - snapshot.started_unix},
      {"clock", std::chrono::duration<double>(Instant::clock::now().time_since_epoch()).count()},
      {"memory", ResidentBytes()},
      {"connections", snapshot.shared.Total(Counter::kCurrConnections)},
      {"batches", snapshot.shared.Total(Counter::kBatches)},
      {"mergedKeys", snapshot.shared.Total(Counter::kBatchedKeys) +
                         snapshot.shared.Total(Counter::kCollapsedKeys)},
      {"firstBucketNanos", 1 << kFirstLatencyBit}};
  for (size_t i = 0; i < snapshot.table->topology->pools.size(); ++i)
    data["pools"].push_back(PoolData(snapshot, i));
  return data.dump(-1, ' ', false, PageJson::error_handler_t::replace);
}

}  // namespace carpool
