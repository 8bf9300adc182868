// Sends each key down the route of its longest matching prefix.
#include "proxy/routes/specs.h"
#include "proxy/routing/parent_route.h"
#include "proxy/routing/route_walk.h"

namespace carpool {
namespace {

struct Branch {
  std::string prefix;
  size_t child;
  std::string pool;  // that its requests count towards
  std::string reason;
};

// They are sorted, longest first.
size_t MatchPrefix(const std::vector<Branch>& branches, std::string_view key) {
  return std::ranges::find_if(branches,
                              [&](const Branch& it) { return key.starts_with(it.prefix); }) -
         branches.begin();
}

class PrefixRoute final : public ParentRoute {
 public:
  PrefixRoute(RouteContext& context, Routes children, std::vector<Branch> branches)
      : ParentRoute(context, std::move(children)), branches_(std::move(branches)) {
    for (const Branch& branch : branches_) pools_.push_back(&context.CountersOf(branch.pool));
  }

  void Send(Operation& operation) override {
    const size_t branch = MatchPrefix(branches_, operation.request.key);
    if (branch == branches_.size()) return operation.Fail(Failure::kNoRoute);
    operation.entry.pool = pools_[branch];
    Forward(*children_[branches_[branch].child], operation);
  }

  bool GrantsLeases(const Operation& operation) const override {
    const size_t branch = MatchPrefix(branches_, operation.request.key);
    return branch < branches_.size() && children_[branches_[branch].child]->GrantsLeases(operation);
  }

 private:
  std::vector<Branch> branches_;
  std::vector<PoolCounters*> pools_;
};

}  // namespace

RouteSpec PrefixSpec(const std::vector<RouteConfig>& routes, std::vector<RouteChild> children) {
  std::vector<Branch> branches;
  for (size_t i = 0; i < routes.size(); ++i) {
    const RouteConfig& route = routes[i];
    branches.push_back(
        {route.prefix, i, route.pool,
         fmt::format("route with {}: {}{}", route.Label(),
                     route.prefix.empty() ? "it takes the keys that no prefix matches"
                                          : "the longest prefix that matches",
                     route.leases.mode == LeaseMode::kOn ? "; with leases" : "")});
    if (route.markers.empty()) continue;
    branches.push_back(
        {MarkerKey(route.prefix), children.size(), route.markers,
         fmt::format("route with {}: the key is one of its remote markers", route.Label())});
    children.push_back({.route = Share(MarkerSpec(route)), .roles = role::kMarkers});
  }
  std::ranges::sort(branches, std::greater(), [](const Branch& it) { return it.prefix.size(); });
  RouteSpec spec{.children = std::move(children),
                 .walk = [branches](RouteWalk& walk, const RouteSpec& self) {
                   const size_t branch = MatchPrefix(branches, walk.key());
                   if (branch == branches.size())
                     return walk.Say("no route: no prefix matches, and no route takes the rest");
                   walk.Say(branches[branch].reason);
                   walk.Visit(self.children[branches[branch].child]);
                 }};
  if (branches.size() > 1 || !branches[0].prefix.empty())
    spec.build = Builds<PrefixRoute>(branches);
  return spec;
}

}  // namespace carpool
