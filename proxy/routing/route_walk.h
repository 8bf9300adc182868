// The one way to ask where a key lives. It names each server that may hold the key, and sends
// nothing.
#pragma once

#include <fmt/core.h>

#include <optional>
#include <string>
#include <vector>

#include "proxy/routing/route_spec.h"

namespace carpool {

class RouteWalk {
 public:
  struct Place {
    size_t index;  // in the topology
    Roles roles;
  };

  // Without a key it visits what may hold any.
  RouteWalk(const Topology& walked, const RouteSpec& from,
            std::optional<std::string_view> only_key = {})
      : topology(walked), key_(only_key) {
    Enter(from, 0);
  }
  // It also says why, in `text`. With `table` it tells the servers' health and shares too.
  RouteWalk(const Topology& walked, const RouteSpec& from, std::string_view only_key,
            const RoutingTable* table)
      : topology(walked), live(table), key_(only_key), explains_(true) {
    Enter(from, 0);
  }

  // These are for a spec's `walk`, which is called only if there is a key.
  void Visit(const RouteChild& child, std::string_view before = "");
  void VisitServer(size_t server, std::string_view before = "", std::string_view after = "");
  // What is visited next stands below this line.
  void Say(std::string_view line);
  std::string_view key() const { return key_.value_or(""); }

  const Topology& topology;
  const RoutingTable* const live = nullptr;
  std::vector<Place> servers;
  std::vector<Place> pools;  // whose own servers those are
  std::string text;

 private:
  void Enter(const RouteSpec& spec, Roles added);

  std::optional<std::string_view> key_;
  bool explains_ = false;
  Roles roles_ = 0;
  size_t depth_ = 0;
  std::string heading_;  // of the next line
};

}  // namespace carpool
