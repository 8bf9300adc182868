// What the clients of one reactor have in common. The reactor owns it.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "proxy/client/request_sampler.h"
#include "proxy/client/value_sizes.h"
#include "proxy/core/reactor_context.h"
#include "proxy/core/route.h"

namespace carpool {

// Before a name, it asks `report` for the value of that key of mcrouter's, and a line end.
inline constexpr std::string_view kMcrouterKeyTopic = "get __mcrouter__.";

struct ClientContext {
  ReactorContext& reactor;
  RouteSet* routes = nullptr;  // the current ones
  // The STAT lines for an argument of `stats`, or null if there is no such report.
  std::function<std::optional<std::string>(std::string_view)> report;
  // The operations that give back the unfilled leases of the client with this id.
  std::function<std::vector<OperationPtr>(uint64_t)> leave;
  // Set once clients go to a successor. It takes the connection of the client with this id.
  std::function<void(uint64_t id, int descriptor, size_t listener, ClientState state)> hand_over;
  // Destroys the client with this id.
  std::function<void(uint64_t)> dismiss;

  // For KeyOrder, by client and the key's hash. Shared, so that a new client allocates nothing.
  absl::flat_hash_map<std::pair<uint64_t, uint64_t>, Operation*> latest_on_key;
  ValueSizes value_sizes;
  RequestSampler sampler{reactor.samples};
  bool on_hold = false;  // no request is to begin
  Instant routes_since;  // a request that came earlier may have taken routes that are gone

  Instant evicted_at;       // by the log
  Duration longest_hold{};  // of a reply, for the others of its burst
};

}  // namespace carpool
