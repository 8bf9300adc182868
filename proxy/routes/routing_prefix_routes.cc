// mcrouter's routing prefixes: one route chooses by a key's /REGION/CLUSTER/, and another takes
// that off on the way to the servers.
//
// A prefix with a `*` goes to every child that it matches. The client gets the first one's reply,
// and the first is the default if that matches.
#include <fmt/core.h>

#include "proxy/routes/fan_out_route.h"
#include "proxy/routing/route_reader.h"
#include "proxy/routing/route_walk.h"
#include "proxy/routing/routing_key.h"

namespace carpool {
namespace {

// Both have three slashes, so no star can cover one.
bool MatchesStars(std::string_view pattern, std::string_view text) {
  size_t star = pattern.find('*');
  if (!text.starts_with(pattern.substr(0, star))) return false;
  for (size_t at = star;;) {
    pattern.remove_prefix(star + 1);
    star = pattern.find('*');
    if (star == std::string_view::npos) return text.substr(at).ends_with(pattern);
    at = text.find(pattern.substr(0, star), at);
    if (at == std::string_view::npos) return false;
    at += star;
  }
}

struct RoutingPrefixes {
  using Indexes = absl::InlinedVector<size_t, 8>;

  Indexes Match(std::string_view prefix) const {
    Indexes found;
    const auto add = [&](auto matches) {
      for (const auto& [name, child] : children) {
        if (matches(name) && std::ranges::count(found, child) == 0) found.push_back(child);
      }
    };
    if (prefix.find('*') != std::string_view::npos) {
      add([&](std::string_view name) { return MatchesStars(prefix, name); });
    } else if (!prefix.empty()) {
      add([&](std::string_view name) { return name == prefix; });
      const std::string_view region = prefix.substr(0, prefix.find('/', 1) + 1);
      add([&](std::string_view name) {
        return found.empty() && name.starts_with(region) &&
               name.substr(region.size()) == "fallback/";
      });
    }
    if (found.empty() && (prefix.empty() || unknown_to_default)) found.push_back(0);
    return found;
  }

  std::vector<std::pair<std::string, size_t>> children;  // the default's comes first, and is 0
  bool unknown_to_default = false;
};

class RoutingPrefixRoute final : public ParentRoute {
 public:
  RoutingPrefixRoute(RouteContext& context, Routes children, RoutingPrefixes prefixes)
      : ParentRoute(context, std::move(children)), prefixes_(std::move(prefixes)) {}

  void Send(Operation& operation) override {
    const std::string_view prefix = RoutingPrefix(operation.request.key);
    if (prefix.empty()) return Forward(*children_[0], operation);
    absl::InlinedVector<Route*, 8> targets;
    for (const size_t child : prefixes_.Match(prefix)) targets.push_back(children_[child]);
    if (targets.empty()) return operation.Fail(Failure::kNoRoute);
    if (targets.size() == 1) return Forward(*targets[0], operation);
    FanOut(context_, operation, targets, FanOutReply::kFirst);
  }

 private:
  RoutingPrefixes prefixes_;
};

class StripPrefixRoute final : public ParentRoute {
 public:
  using ParentRoute::ParentRoute;

  void Send(Operation& operation) override {
    if (RoutingPrefix(operation.request.key).empty()) return Forward(*children_[0], operation);
    SendStripped(operation).Start();
  }
  Availability AvailabilityOf(const Operation& operation) const override {
    if (RoutingPrefix(operation.request.key).empty())
      return children_[0]->AvailabilityOf(operation);
    return children_[0]->AvailabilityOf(*Spawn(operation, Stripped(operation.request)));
  }

 private:
  static Request Stripped(Request request) {
    request.key.remove_prefix(RoutingPrefix(request.key).size());
    return request;
  }

  Coroutine SendStripped(Operation& operation) {
    const OperationPtr stripped = Spawn(operation, Stripped(operation.request), &operation.data);
    if (stripped->request.key.empty()) {
      stripped->SetRefusal("CLIENT_ERROR the key is only a routing prefix");
    } else {
      co_await Ask(*children_[0], *stripped);
    }
    operation.FinishAs(*stripped);
  }
};

}  // namespace

RouteSpec ReadRoutingPrefix(RouteReader& reader) {
  const std::vector<Field> fields = reader.Keys({"prefixes", "default", "unknown_to_default"});
  RoutingPrefixes prefixes;
  if (const Field* unknown = Find(fields, "unknown_to_default"))
    unknown->Check(ReadBool(unknown->Text(), prefixes.unknown_to_default));
  std::vector<Field> entries = Require(fields, "prefixes").Entries();
  const Field& usual = Require(fields, "default");
  const auto first = std::ranges::find(entries, usual.Text(), &Field::name);
  if (first == entries.end()) usual.Reject("this is not among 'prefixes'");
  std::rotate(entries.begin(), first, first + 1);
  std::vector<RouteChild> children;
  for (const Field& entry : entries) {
    if (!IsRoutingPrefix(entry.name())) entry.Reject("a routing prefix is /REGION/CLUSTER/");
    const RouteChild child = reader.Child(entry);
    // Several names of one pool must not get a request twice.
    const auto known = child.pool.empty()
                           ? children.end()
                           : std::ranges::find(children, child.pool, &RouteChild::pool);
    prefixes.children.emplace_back(entry.name(), known - children.begin());
    if (known == children.end()) children.push_back(child);
  }
  return {.children = children,
          .build = Builds<RoutingPrefixRoute>(prefixes),
          .walk =
              [prefixes](RouteWalk& walk, const RouteSpec& self) {
                const std::string_view prefix = RoutingPrefix(walk.key());
                const RoutingPrefixes::Indexes found = prefixes.Match(prefix);
                walk.Say(fmt::format("{}routing prefix {}", found.empty() ? "no route for " : "",
                                     prefix.empty() ? prefixes.children[0].first : prefix));
                for (const size_t child : found) walk.Visit(self.children[child]);
              },
          .blurs_replies = children.size() > 1 ? "routing_prefix" : ""};
}

RouteSpec ReadStripPrefix(RouteReader& reader) {
  reader.Keys({"children"});
  return {.children = reader.Children(1, 1),
          .orders_deletes = true,
          .build = Builds<StripPrefixRoute>(),
          .walk = [](RouteWalk& walk, const RouteSpec& self) {
            const std::string_view key = walk.key().substr(RoutingPrefix(walk.key()).size());
            if (key == walk.key()) return walk.Visit(self.children[0]);
            walk.Say(fmt::format("as the key {}", key));
            const RouteWalk below(walk.topology, walk.topology.graph->Resolve(self.children[0]),
                                  key);
            for (const RouteWalk::Place& server : below.servers) walk.VisitServer(server.index);
          }};
}

}  // namespace carpool
