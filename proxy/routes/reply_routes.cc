// Routes that answer for themselves: always, or in the place of a child that failed.
#include "proxy/routing/commands.h"
#include "proxy/routing/parent_route.h"
#include "proxy/routing/route_reader.h"

namespace carpool {
namespace {

class ConstantRoute final : public ParentRoute {
 public:
  ConstantRoute(RouteContext& context, Routes children, std::string error_line)
      : ParentRoute(context, std::move(children)), error_line_(std::move(error_line)) {}

  void Send(Operation& operation) override {
    if (error_line_.empty()) return FinishWithNullReply(operation);
    operation.SetRefusal(error_line_);
    operation.Finish();
  }
  Availability AvailabilityOf(const Operation& /*operation*/) const override {
    return {Instant(), 1};
  }

 private:
  std::string error_line_;
};

// The operation still counts as failed, so that the routes above know that a delete is owed.
class HideFailuresRoute final : public ParentRoute, Continuation {
 public:
  HideFailuresRoute(RouteContext& context, Routes children, CommandSet commands)
      : ParentRoute(context, std::move(children)), commands_(commands) {}

  void Send(Operation& operation) override {
    if (commands_[CommandIndex(operation.request)]) operation.Then(*this);
    Forward(*children_[0], operation);
  }

 private:
  void OnDone(Operation& operation, uint32_t /*note*/) override {
    if (!operation.failed() || operation.recalled() ||
        operation.attempt.failure == Failure::kNoRoute)
      return operation.Finish();
    operation.body.Clear();
    FinishWithNullReply(operation);
  }

  CommandSet commands_;
};

}  // namespace

RouteSpec ReadDiscard(RouteReader& reader) {
  reader.Keys({});
  return {.summary = "discarded; nothing is found or stored",
          .build = Builds<ConstantRoute>(std::string())};
}

RouteSpec ReadError(RouteReader& reader) {
  const std::vector<Field> fields = reader.Keys({"message"});
  const Field& message = Require(fields, "message");
  const std::string line = "SERVER_ERROR " + message.Text();
  if (line.size() > 200 || std::ranges::any_of(line, [](uint8_t byte) { return byte < ' '; }))
    message.Reject("expected one short line");
  return {.summary = "answered with " + line, .build = Builds<ConstantRoute>(line)};
}

RouteSpec ReadHideFailures(RouteReader& reader) {
  const std::vector<Field> fields = reader.Keys({"children", "commands"});
  CommandSet commands;
  for (const Field& item : Require(fields, "commands").Items())
    commands |= ReadCommands(item, item.Text());
  // To a client, a key that was not found for a delete is gone.
  const bool deletes = commands[static_cast<size_t>(Command::kDelete)];
  return {.roles = deletes ? Roles{role::kHiddenErrors} : 0,
          .children = reader.Children(1, 1),
          .build = Builds<HideFailuresRoute>(commands),
          .blurs_replies = "hide_failures"};
}

}  // namespace carpool
