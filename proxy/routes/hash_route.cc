// Sends each key to the child at the position that one of mcrouter's hashes gives its routing key.
#include <fmt/core.h>

#include "proxy/routing/parent_route.h"
#include "proxy/routing/route_reader.h"
#include "proxy/routing/route_walk.h"
#include "proxy/routing/routing_key.h"

namespace carpool {
namespace {

struct PositionHash {
  // `salted` is room to work in.
  size_t Pick(std::string_view key, size_t count, std::string& salted) const {
    std::string_view input = RoutingKey(key);
    if (!salt.empty()) input = salted.assign(input).append(salt);
    if (function == "crc32") return Crc32Position(input, count);
    return weights.empty() ? Ch3(input, count) : WeightedCh3(input, weights);
  }

  std::string function = "ch3";
  std::string salt;
  std::vector<double> weights;
};

class HashRoute final : public ParentRoute {
 public:
  HashRoute(RouteContext& context, Routes children, PositionHash hash)
      : ParentRoute(context, std::move(children)), hash_(std::move(hash)) {}

  void Send(Operation& operation) override { Forward(Home(operation), operation); }
  Availability AvailabilityOf(const Operation& operation) const override {
    return Home(operation).AvailabilityOf(operation);
  }

 private:
  Route& Home(const Operation& operation) const {
    return *children_[hash_.Pick(operation.request.key, children_.size(), salted_)];
  }

  PositionHash hash_;
  mutable std::string salted_;
};

}  // namespace

RouteSpec ReadHashRoute(RouteReader& reader) {
  const std::vector<Field> fields = reader.Keys({"children", "function", "salt", "weights"});
  // One child may have several positions.
  std::vector<RouteChild> children;
  for (const Field& item : Require(fields, "children").Items())
    children.push_back(reader.Child(item));
  PositionHash hash;
  if (const Field* salt = Find(fields, "salt")) hash.salt = salt->Text();
  if (const Field* function = Find(fields, "function")) {
    hash.function = function->Text();
    if (hash.function != "ch3" && hash.function != "crc32")
      function->Reject("expected ch3 or crc32");
  }
  if (const Field* weights = Find(fields, "weights")) {
    for (const Field& item : weights->Items())
      item.Check(ReadNumber(item.Text(), 0, 1, hash.weights.emplace_back()));
    if (hash.function != "ch3") weights->Reject("only ch3 takes them");
    if (std::ranges::max(hash.weights) == 0) weights->Reject("they are all 0");
    if (hash.weights.size() != children.size()) weights->Reject("give one for each child");
  }
  return {
      .summary = fmt::format("by {}{} over {} children", hash.weights.empty() ? "" : "weighted ",
                             hash.function, children.size()),
      .children = children,
      .build = Builds<HashRoute>(hash),
      .walk = [hash](RouteWalk& walk, const RouteSpec& self) {
        std::string salted;
        walk.Visit(self.children[hash.Pick(walk.key(), self.children.size(), salted)]);
      }};
}

}  // namespace carpool
