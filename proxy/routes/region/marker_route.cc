// Remote markers: small keys in a regional pool, each of which says that its key has changed in the
// primary database and perhaps not yet in this region's. Clients set and get them like any key.
#include "protocol/binary_parser.h"
#include "proxy/routes/specs.h"
#include "proxy/routing/parent_route.h"
#include "proxy/routing/requests.h"

namespace carpool {
namespace {

class MarkerRoute final : public ParentRoute, Continuation {
 public:
  MarkerRoute(RouteContext& context, Routes pool, int32_t ttl_seconds)
      : ParentRoute(context, std::move(pool)), ttl_seconds_(ttl_seconds) {}

  void Send(Operation& operation) override {
    if (IsRead(operation.request)) {
      operation.Then(*this);
      return children_[0]->Send(operation);
    }
    CapTtl(operation.request, ttl_seconds_, reactor_.loop.engine().UnixSeconds());
    Forward(*children_[0], operation);
  }

 private:
  // When nobody knows, the marker stands: the primary is slower to read, but never stale.
  void OnDone(Operation& operation, uint32_t /*note*/) override {
    const bool unknown = operation.outcome.status == Status::kError || operation.attempt.lost ||
                         (!operation.ok() && !Serves(operation));
    if (unknown && operation.request.command != Command::kMetaDebug) {
      operation.Rewind();
      operation.outcome = {.has_body = true, .meta = MetaFlags("fs"), .size = kMarkerValue.size()};
      operation.body.Append(kMarkerValue);
    }
    operation.Finish();
  }

  int32_t ttl_seconds_;
};

}  // namespace

std::string MarkerKey(std::string_view key) {
  const bool encoded = MetaRequest(Command::kMetaGet, key).meta.Has('b');
  const size_t most_bytes = encoded ? BinaryParser::kMaxEncodedKeyBytes : kMaxKeyBytes;
  return std::string(kMarkerPrefix).append(key).substr(0, most_bytes);
}

RouteSpec MarkerSpec(const RouteConfig& config) {
  return {.children = {{config.markers}}, .build = Builds<MarkerRoute>(config.marker_ttl_seconds)};
}

}  // namespace carpool
