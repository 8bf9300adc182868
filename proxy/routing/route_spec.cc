#include "proxy/routing/route_spec.h"

#include <fmt/format.h>

#include <algorithm>

namespace carpool {
namespace {

constexpr size_t kMaxDepth = 24;
// A route counts once for each way to it, as it does in a walk or a flush.
constexpr size_t kMaxRoutes = 100'000;

class Validator {
 public:
  explicit Validator(const RouteGraph& graph) : graph_(graph) {}

  // `broadcast` is the first step of a path that only hears broadcasts.
  void Visit(const RouteChild& child, size_t depth, const RouteChild* broadcast) {
    if (error) return;
    const RouteSpec& spec = graph_.Resolve(child);
    const bool named = child.route == nullptr;
    const bool cycles = named && std::ranges::count(trail_, child.pool) > 0;
    if (named) trail_.push_back(child.pool);
    if ((child.roles & role::kBroadcasts) != 0) broadcast = &child;
    if (cycles) {
      Reject(fmt::format("the pools form a cycle: {}",
                         fmt::join(std::ranges::find(trail_, child.pool), trail_.end(), " -> ")));
    } else if (depth > kMaxDepth || ++routes_ > kMaxRoutes) {
      Reject(fmt::format("the routes are more than {} deep, or more than {} in all", kMaxDepth,
                         kMaxRoutes));
    } else if (broadcast != nullptr && spec.orders_deletes) {
      error = {"", broadcast->pool,
               fmt::format("pool '{}' has a gutter, ejects, fails over or is being warmed, so only "
                           "its own proxies know where a delete must go; broadcast to them instead",
                           trail_.back())};
    }
    for (const RouteChild& next : spec.children) Visit(next, depth + 1, broadcast);
    if (named) trail_.pop_back();
  }

  std::optional<GraphError> error;

 private:
  void Reject(std::string cause) {
    const auto from_end = [&](size_t n) {
      return trail_.size() < n ? "" : trail_[trail_.size() - n];
    };
    error = {from_end(2), from_end(1), std::move(cause)};
  }

  const RouteGraph& graph_;
  std::vector<std::string> trail_;
  size_t routes_ = 0;
};

}  // namespace

std::optional<GraphError> Validate(const RouteGraph& graph) {
  Validator validator(graph);
  for (const auto& [name, spec] : graph.pools) validator.Visit({name}, 0, nullptr);
  for (const RouteSpecPtr& root : graph.roots) validator.Visit({.route = root}, 0, nullptr);
  return validator.error;
}

}  // namespace carpool
