// Remote markers: small keys in a regional pool, each of which says that its key has changed in the
// primary database and perhaps not yet in this region's. Clients set and get them like any key.
#pragma once

#include <string>
#include <string_view>

#include "protocol/binary_parser.h"
#include "proxy/config/config.h"
#include "proxy/core/route.h"
#include "proxy/core/workshop.h"
#include "proxy/routes/gutter_route.h"

namespace carpool {

inline std::string MarkerKey(std::string_view key) {
  const bool encoded = MetaRequest(Command::kMetaGet, key).meta.Has('b');
  const size_t most_bytes = encoded ? BinaryParser::kMaxEncodedKeyBytes : kMaxKeyBytes;
  return std::string(kMarkerPrefix).append(key).substr(0, most_bytes);
}

class MarkerRoute final : public Route, Step {
 public:
  static constexpr std::string_view kValue = "1";

  MarkerRoute(Workshop& workshop, Route& pool, int32_t ttl_seconds)
      : workshop_(workshop), pool_(pool), ttl_seconds_(ttl_seconds) {}

  void Send(Operation& operation) override {
    // One cluster's flush says nothing about the region's database.
    if (operation.request.command == Command::kFlushAll) return operation.Finish();
    if (IsRead(operation.request)) {
      operation.Then(*this);
    } else {
      CapTtl(operation.request, ttl_seconds_, workshop_.loop.engine().UnixSeconds());
    }
    pool_.Send(operation);
  }

  bool Serves(const Operation& operation) const override { return pool_.Serves(operation); }

 private:
  // When nobody knows, the marker stands: the primary is slower to read, but never stale.
  void OnDone(Operation& operation, uint32_t /*note*/) override {
    const bool unknown = operation.outcome.status == Status::kError || operation.attempt.lost ||
                         (!operation.ok() && !pool_.Serves(operation));
    if (unknown && operation.request.command != Command::kMetaDebug) {
      operation.Rewind();
      operation.outcome = {.has_body = true, .meta = MetaFlags("fs"), .size = kValue.size()};
      operation.body.Append(kValue);
    }
    operation.Finish();
  }

  Workshop& workshop_;
  Route& pool_;
  int32_t ttl_seconds_;
};

}  // namespace carpool
