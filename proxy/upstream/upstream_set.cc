#include "proxy/upstream/upstream_set.h"

namespace carpool {

std::shared_ptr<Upstream> UpstreamSet::Get(const Topology::Server& server,
                                           const UpstreamConfig& config) {
  for (auto [entry, end] = by_server_.equal_range(server.id); entry != end; ++entry) {
    if (entry->second->Suits(server, config)) return entry->second;
  }
  return by_server_.emplace(server.id, std::make_shared<Upstream>(workshop_, server, config))
      ->second;
}

void UpstreamSet::Update(const Table& table) {
  for (const auto& [id, upstream] : by_server_) upstream->Retire();
  for (size_t i = 0; i < table.servers.size(); ++i) {
    for (auto [entry, end] = by_server_.equal_range(table.topology->servers[i].id); entry != end;
         ++entry) {
      entry->second->Update(table.servers[i]);
    }
  }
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
  std::erase_if(by_server_, [&](const auto& entry) {
    if (entry.second.use_count() > 1) return false;
    unsettled |= !entry.second->settled();
    return entry.second->settled();
  });
  return unsettled;
}

}  // namespace carpool
