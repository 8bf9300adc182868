// The upstreams of one reactor. They outlive reloads, so an unchanged server keeps its connections.
#pragma once

#include <map>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "proxy/core/routing_table.h"
#include "proxy/upstream/upstream.h"

namespace carpool {

class UpstreamSet {
 public:
  explicit UpstreamSet(ReactorContext& reactor) : reactor_(reactor) {}

  // Call Index() and Update() before the upstream is used.
  std::shared_ptr<Upstream> Get(const Topology::Server& server, const UpstreamConfig& config);

  // For each new topology, so that its many tables need no look-up by name.
  void Index(const Topology& topology);
  // Passes on the health of every server, and fails what waits on those that are down.
  void Update(const RoutingTable& table);
  // Takes every server to be down.
  void FailAll();
  // Drops the upstreams that no route holds. Returns whether some must be looked at again.
  bool Prune();

 private:
  void FailThoseDown();

  ReactorContext& reactor_;
  std::multimap<std::string, std::shared_ptr<Upstream>> by_server_;
  std::vector<std::pair<Upstream*, size_t>> rows_;  // in the table
};

}  // namespace carpool
