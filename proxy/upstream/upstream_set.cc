#include "proxy/upstream/upstream_set.h"

#include <unordered_set>

namespace carpool {

std::shared_ptr<Upstream> UpstreamSet::Get(const Topology::Server& server,
                                           const UpstreamConfig& config) {
  for (auto [entry, end] = by_server_.equal_range(server.id); entry != end; ++entry) {
    if (entry->second->Suits(server, config)) return entry->second;
  }
  return by_server_.emplace(server.id, std::make_shared<Upstream>(reactor_, server, config))
      ->second;
}

void UpstreamSet::Index(const Topology& topology) {
  for (const auto& [id, upstream] : by_server_) upstream->Retire();
  rows_.clear();
  for (size_t i = 0; i < topology.servers.size(); ++i) {
    for (auto [entry, end] = by_server_.equal_range(topology.servers[i].id); entry != end;
         ++entry) {
      Upstream& upstream = *entry->second;
      upstream.ShareWindowsWith(static_cast<int>(topology.servers.size()));
      rows_.emplace_back(&upstream, i);
    }
  }
}

void UpstreamSet::Update(const RoutingTable& table) {
  for (const auto& [upstream, row] : rows_) upstream->Update(table.servers[row]);
  FailThoseDown();
}

void UpstreamSet::FailAll() {
  for (const auto& [id, upstream] : by_server_) upstream->Update({});
  FailThoseDown();
}

void UpstreamSet::FailThoseDown() {
  for (const auto& [id, upstream] : by_server_) upstream->FailIfDown();
}

bool UpstreamSet::Prune() {
  bool unsettled = false;
  std::unordered_set<const Upstream*> dropped;
  std::erase_if(by_server_, [&](const auto& entry) {
    if (entry.second.use_count() > 1) return false;
    unsettled |= !entry.second->settled();
    return entry.second->settled() && dropped.insert(entry.second.get()).second;
  });
  std::erase_if(rows_, [&](const auto& row) { return dropped.contains(row.first); });
  return unsettled;
}

}  // namespace carpool
