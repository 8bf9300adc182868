// Sends each request to the child that its command names. Whether a key's reads meet its writes is
// up to those children.
#include <array>

#include "proxy/routing/commands.h"
#include "proxy/routing/parent_route.h"
#include "proxy/routing/route_reader.h"

namespace carpool {
namespace {

// By command. An index past the children is none.
using ChildByCommand = std::array<size_t, kClassicCommands>;

class ByCommandRoute final : public ParentRoute {
 public:
  ByCommandRoute(RouteContext& context, Routes children, const ChildByCommand& chosen)
      : ParentRoute(context, std::move(children)), chosen_(chosen) {}

  void Send(Operation& operation) override {
    const size_t child = chosen_[CommandIndex(operation.request)];
    if (child >= children_.size()) return operation.Fail(Failure::kNoRoute);
    children_[child]->Send(operation);
  }

 private:
  ChildByCommand chosen_;
};

}  // namespace

RouteSpec ReadByCommand(RouteReader& reader) {
  const std::vector<Field> fields = reader.Keys({"commands", "default"});
  const std::vector<Field> entries = Require(fields, "commands").Entries();
  ChildByCommand chosen;
  chosen.fill(entries.size());
  std::vector<RouteChild> children;
  const auto add = [&](const Field& field, const std::string& commands) {
    RouteChild& child = children.emplace_back(reader.Child(field));
    child.label = "for " + commands + (child.pool.empty() ? "" : ", pool");
  };
  for (const Field& entry : entries) {
    const CommandSet commands = ReadCommands(entry, entry.name());
    for (size_t i = 0; i < commands.size(); ++i) {
      if (commands[i] && std::exchange(chosen[i], children.size()) != entries.size())
        entry.Reject(std::string(kCommandNames[i]) + " is listed twice");
    }
    add(entry, entry.name());
  }
  if (const Field* rest = Find(fields, "default")) add(*rest, "the rest");
  // Several homes, so that a server's cas values are the same through every child.
  return {.summary = "by command",
          .roles = role::kSeveralHomes,
          .children = children,
          .build = Builds<ByCommandRoute>(chosen)};
}

}  // namespace carpool
