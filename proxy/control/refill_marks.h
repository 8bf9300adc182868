// Tells a proxy that could not reach a replica whether another has refilled some server from it.
//
// That server may then hold the old values of the keys that the replica is owed deletes of. Whoever
// refills it, whole or with the keys of a replay, leaves a mark on the source, which is looked for
// before the source returns to service.
#pragma once

#include <functional>
#include <map>
#include <set>
#include <string>
#include <vector>

#include "proxy/control/control_connection.h"
#include "proxy/core/routing_table.h"

namespace carpool {

class RefillMarks {
 public:
  // `source` outlives it. `proxy_id` tells this proxy's marks from those of others.
  RefillMarks(Loop& loop, const Topology::Server& source, uint32_t proxy_id);

  // Keys are being copied to this server.
  void Leave(const std::string& target);
  // The source has just left service, and may have missed writes since a timeout before.
  void OnOutage() { since_ = loop_.now() - source_.timeout; }
  // The marks that have been left until now no longer count.
  void Dismiss();
  // Looks for marks from since then. The error is empty if the source answered.
  void Check(std::vector<std::string> targets,
             std::function<void(const std::string& error)> on_checked);
  // The targets that the last check found.
  const std::vector<std::string>& refilled() const { return refilled_; }
  // Ends a check too, with no result.
  void Forget();

  // For a check in somebody else's batch: the request for a mark, and what its answer tells.
  static Request Look(std::string_view mark) { return MetaRequest(Command::kMetaGet, mark, "ft"); }
  bool IsAnothersSince(const Outcome& mark, Instant since) const;

 private:
  void LeaveNext();
  void Begin(const Request& request);
  void OnResult(const ControlConnection::Result& result);

  Loop& loop_;
  const Topology::Server& source_;
  uint32_t proxy_id_;
  std::map<std::string, Instant> renew_at_;  // by target
  std::set<std::string> unmarked_;           // targets whose marks wait for the connection
  std::vector<std::string> targets_;
  std::vector<std::string> keys_;  // of their marks
  Instant since_ = loop_.now();
  std::function<void(const std::string&)> on_checked_;
  std::vector<std::string> refilled_;
  ControlConnection connection_;
};

}  // namespace carpool
