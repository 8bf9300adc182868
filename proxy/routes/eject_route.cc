#include "proxy/routes/eject_route.h"

#include <algorithm>
#include <utility>

#include "proxy/routes/broadcast.h"
#include "proxy/routes/gutter_route.h"

namespace carpool {
namespace {

// One server may be listed under several names.
bool IsSameServer(const ServerRoute& one, const ServerRoute& other) {
  return &one.upstream() == &other.upstream();
}

}  // namespace

EjectRoute::EjectRoute(Workshop& workshop, const Topology::Pool& pool, ShardRoute& shards,
                       int32_t ttl_seconds)
    : workshop_(workshop), pool_(pool), shards_(shards), ttl_seconds_(ttl_seconds) {
  Refresh();
}

void EjectRoute::Observe(const Table& table) {
  std::vector<Roster::Sighting> sightings;
  sightings.reserve(pool_.servers.size());
  for (const size_t server : pool_.servers) {
    sightings.push_back({table.servers[server].up, table.servers[server].outages});
  }
  pool_.roster->Observe(sightings, workshop_.loop.now());
  Refresh();
}

void EjectRoute::Refresh() {
  const Instant now = workshop_.loop.now();
  if (view_ != nullptr && now >= view_->review_at) pool_.roster->Review(now);
  if (auto view = pool_.roster->Poll(view_version_)) {
    view_ = std::move(view);
    shards_.SetPlacement(view_->current);
  }
}

void EjectRoute::Send(Operation& operation) {
  Refresh();
  if (IsRead(operation.request)) return shards_.Send(operation);
  if (operation.request.command == Command::kFlushAll) {
    // An ejected server is owed it.
    const Quorum quorum = view_->current == pool_.placement ? Quorum::kAll : Quorum::kOne;
    const std::vector<ServerRoute*>& servers = shards_.servers();
    return Broadcast(workshop_.operations, operation, {servers.begin(), servers.end()}, quorum)
        .Start();
  }
  if (!view_->detours.empty()) return Write(operation).Start();
  operation.origin.in_wire_order = operation.depth() == 1;
  operation.Then(*this);
  shards_.Home(operation).Send(operation);
}

// A server may have been ejected while the write was on its way home.
void EjectRoute::OnDone(Operation& operation, uint32_t /*note*/) {
  Refresh();
  if (view_->detours.empty()) return operation.Finish();
  Conclude(operation, Under(*pool_.placement, operation)).Start();
}

Job EjectRoute::Write(Operation& operation) {
  ServerRoute& server = shards_.Home(operation);
  const Request asked = operation.request;
  if (!IsSameServer(server, Under(*pool_.placement, operation))) {
    CapTtl(operation.request, ttl_seconds_, workshop_.loop.engine().UnixSeconds());
  }
  co_await Ask(server, operation);
  operation.request = asked;
  Refresh();
  co_await Conclude(operation, server);
}

// The deletes come after the write, so two racing writes cannot both survive.
Job EjectRoute::Conclude(Operation& operation, const ServerRoute& written) {
  std::vector<ServerRoute*> others;
  const auto add = [&](const Placement& placement) {
    ServerRoute& server = Under(placement, operation);
    const auto same = [&](const ServerRoute* other) { return IsSameServer(*other, server); };
    if (!same(&written) && std::ranges::none_of(others, same)) others.push_back(&server);
  };
  if (!KeepsValue(operation.request)) {
    add(*pool_.placement);
    for (const auto& detour : view_->detours) add(*detour);
  }
  if (!others.empty()) {
    const OperationPtr removal =
        workshop_.operations.Spawn(operation, DeleteRequest(operation.request.key));
    Join join;
    join.Expect(*removal);
    Broadcast(workshop_.operations, *removal, {others.begin(), others.end()}, Quorum::kAll).Start();
    co_await join;
  }
  operation.Finish();
}

}  // namespace carpool
