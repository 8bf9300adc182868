// The route graph as data. It is immutable, and all threads share it through the routing table.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "proxy/core/route.h"
#include "proxy/core/routing_table.h"

namespace carpool {

class RouteWalk;
struct RouteContext;
struct RouteSpec;
using RouteSpecPtr = std::shared_ptr<const RouteSpec>;
using Routes = std::vector<Route*>;

struct RouteChild {
  std::string pool;  // by name, or else:
  RouteSpecPtr route;
  Roles roles = 0;             // that it adds to all below
  std::string label = "pool";  // for /route
};

struct RouteSpec {
  std::string summary;  // for /route
  std::string pool;     // whose own servers come before its children, if any
  Roles roles = 0;      // that it adds to all below, its own servers included
  std::vector<RouteChild> children;
  // Each child can stand in for the others, so a flush_all that one confirms is a success.
  bool redundant = false;
  // Only this route knows where a delete must go, and in what order. flush_all goes last to first.
  bool orders_deletes = false;
  // It copies keys between its children in any direction, so flush_all is announced first.
  bool restores = false;
  // The pool that other proxies would refill after a flush_all, so that it fails and is deferred.
  std::string defers_for;
  // Takes its servers and children, but those that only hear broadcasts. Null is the first of them.
  std::function<std::unique_ptr<Route>(RouteContext& context, Routes children)> build;
  // Visits what may hold the walk's key. Without this function, that is everything.
  std::function<void(RouteWalk& walk, const RouteSpec& self)> walk;
  // Its name, if its replies are not those of one item, as leases, warm-ups and replicas need.
  std::string blurs_replies;
};

inline RouteSpecPtr Share(RouteSpec spec) { return std::make_shared<RouteSpec>(std::move(spec)); }

// A `build` that passes these settings to the route's constructor, after the context and children.
template <typename Kind, typename... Settings>
auto Builds(const Settings&... settings) {
  return [=](RouteContext& context, const Routes& children) {
    return std::make_unique<Kind>(context, children, settings...);
  };
}

struct RouteGraph {
  const RouteSpec& Resolve(const RouteChild& child) const {
    return child.route != nullptr ? *child.route : *pools.at(child.pool);
  }

  std::map<std::string, RouteSpecPtr> pools;
  std::map<std::string, RouteSpecPtr> members;  // the same without gutters and warm-ups
  std::vector<RouteSpecPtr> roots;              // by listener
};

struct GraphError {
  std::string from;  // the pool that names `to`; empty for a listener's route
  std::string to;
  std::string cause;
};

// Finds a cycle, a graph that is too deep or too large, or a child whose deletes its parent cannot
// order. Only a graph that has none may be walked or built.
std::optional<GraphError> Validate(const RouteGraph& graph);

}  // namespace carpool
