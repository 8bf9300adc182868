// Sends each key to the child of the longest prefix of its routing key. Unlike the list `routes` it
// can stand anywhere in the graph.
#include "proxy/routing/parent_route.h"
#include "proxy/routing/route_reader.h"
#include "proxy/routing/route_walk.h"
#include "proxy/routing/routing_key.h"

namespace carpool {
namespace {

// `prefixes` are in falling order, so each comes before its own prefixes.
size_t LongestPrefix(const std::vector<std::string>& prefixes, std::string_view key) {
  key = RoutingKey(key);
  return std::ranges::find_if(prefixes,
                              [&](const std::string& it) { return key.starts_with(it); }) -
         prefixes.begin();
}

class ByPrefixRoute final : public ParentRoute {
 public:
  ByPrefixRoute(RouteContext& context, Routes children, std::vector<std::string> prefixes)
      : ParentRoute(context, std::move(children)), prefixes_(std::move(prefixes)) {}

  void Send(Operation& operation) override {
    const size_t child = LongestPrefix(prefixes_, operation.request.key);
    if (child == children_.size()) return operation.Fail(Failure::kNoRoute);
    Forward(*children_[child], operation);
  }
  Availability AvailabilityOf(const Operation& operation) const override {
    const size_t child = LongestPrefix(prefixes_, operation.request.key);
    return child == children_.size() ? Availability() : children_[child]->AvailabilityOf(operation);
  }

 private:
  std::vector<std::string> prefixes_;
};

}  // namespace

RouteSpec ReadByPrefix(RouteReader& reader) {
  const std::vector<Field> fields = reader.Keys({"prefixes", "default"});
  std::vector<Field> entries = Require(fields, "prefixes").Entries();
  std::ranges::sort(entries, std::greater(), &Field::name);
  std::vector<std::string> prefixes;
  std::vector<RouteChild> children;
  for (const Field& entry : entries) {
    prefixes.push_back(entry.name());
    children.push_back(reader.Child(entry));
  }
  if (const Field* rest = Find(fields, "default")) {
    prefixes.emplace_back();
    children.push_back(reader.Child(*rest));
  }
  return {.children = children,
          .build = Builds<ByPrefixRoute>(prefixes),
          .walk = [prefixes](RouteWalk& walk, const RouteSpec& self) {
            const size_t child = LongestPrefix(prefixes, walk.key());
            if (child == prefixes.size()) return walk.Say("no route: no prefix matches");
            walk.Say("by " + RouteConfig{.prefix = prefixes[child]}.Label());
            walk.Visit(self.children[child]);
          }};
}

}  // namespace carpool
