// Sets or caps the TTL of every request that has one.
#include <fmt/core.h>

#include "proxy/routing/commands.h"
#include "proxy/routing/parent_route.h"
#include "proxy/routing/requests.h"
#include "proxy/routing/route_reader.h"

namespace carpool {
namespace {

class TtlRoute final : public ParentRoute {
 public:
  TtlRoute(RouteContext& context, Routes children, int32_t ttl_seconds, bool caps)
      : ParentRoute(context, std::move(children)), seconds_(ttl_seconds), caps_(caps) {}

  void Send(Operation& operation) override {
    if (IsRead(operation.request)) return children_[0]->Send(operation);
    Write(operation).Start();
  }

 private:
  Coroutine Write(Operation& operation) {
    const Request asked = operation.request;
    if (caps_) {
      CapTtl(operation.request, seconds_, reactor_.loop.engine().UnixSeconds());
    } else {
      if (asked.command == Command::kMetaSet) operation.request.meta.Add('T');
      operation.request.ttl = operation.request.vivify_ttl = seconds_;
    }
    co_await Ask(*children_[0], operation);
    operation.request = asked;
    operation.Finish();
  }

  int32_t seconds_;
  bool caps_;
};

}  // namespace

RouteSpec ReadTtlRoute(RouteReader& reader) {
  const std::vector<Field> fields = reader.Keys({"children", "max", "set"});
  const bool caps = Find(fields, "set") == nullptr;
  if (caps == (Find(fields, "max") == nullptr))
    Require(fields, "type").Reject("give either 'set' or 'max'");
  const Field& field = Require(fields, caps ? "max" : "set");
  int32_t ttl_seconds = 0;
  field.Check(ReadTtl(field.Text(), caps ? 1 : 0, ttl_seconds));
  return {.summary = fmt::format("with a TTL of {}{} s", caps ? "at most " : "", ttl_seconds),
          .children = reader.Children(1, 1),
          .build = Builds<TtlRoute>(ttl_seconds, caps)};
}

}  // namespace carpool
