// The route graph of one simulation, drawn from its seed.
#pragma once

#include <map>
#include <optional>
#include <set>
#include <string>

#include "proxy/config/config.h"
#include "tests/history/checker.h"
#include "tests/simulation/model/model.h"
#include "tests/simulation/world.h"

namespace carpool::simulation {

class Layout {
 public:
  static constexpr Duration kMigrationDelay = seconds(3);

  explicit Layout(World& world);

  // The same pools and routes each time, with connections and windows drawn afresh.
  Config Draw(World& world) const;

  // The version and flags of a server that is about to start.
  Build DrawBuild(World& world, int server) const;

  // Adds a server to one pool's list, or removes one. Returns which, to undo it with.
  size_t Resize(World& world, std::optional<size_t> server = {});
  // Between shards and replicas, of the same servers.
  void ChangeKind();
  // Gives one of the servers, or all, a new name or takes it away. Twice is as never.
  void Rename(uint64_t choice);
  bool may_change_kind() const;
  bool resizable() const { return !listed_.empty(); }

  std::string kind;
  std::string pools;  // with "@" for each pool's own settings
  std::string routes;
  int servers = 0;  // with broadcasts, the last hears of deletes and holds markers
  bool ejects = false;
  int proxies;
  int reactors;
  // Instead of a storm there are restarts, freezes and resizes, which must lose nothing.
  bool routine;
  bool replicated = false;  // a routine run's pool
  // The clients only get, fill what they miss, and delete. The only fault is one restart.
  bool looks_aside = false;
  bool drains = false;  // a server that leaves stays in the list, so that no proxy needs state
  bool udp;
  bool broadcasts;
  // What some of its servers may do.
  bool lacks_cas;
  bool refuses_flush;
  FlowLimits flow;
  history::Terms terms;

 private:
  std::string DrawPool(World& world, int depth, bool cold);
  std::string DrawOuterPool(World& world, int depth);
  std::string DrawMainPool(World& world);
  std::string DrawRoutinePool(World& world);
  std::string NewServers(int count, bool cold, bool may_resize = false);

  std::string placement_;
  int pool_count_ = 0;
  std::map<int, bool> listed_;  // the servers of the pool that is resized, which has "#" for them
  std::set<int> named_;         // of those
  std::set<int> cold_servers_;
};

}  // namespace carpool::simulation
