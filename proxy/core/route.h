// A step on the way from a client to the servers. Routes form a graph, which each reactor builds
// for itself from the routing table.
#pragma once

#include "proxy/core/operation.h"

namespace carpool {

struct RoutingTable;

// How the servers below a route stand for one key.
struct Availability {
  bool up() const { return up_since != Instant::max(); }
  // For a key that either may have.
  Availability& operator|=(const Availability& other) {
    if (other.homes > 0 && (homes == 0 || other.delay < delay)) delay = other.delay;
    up_since = std::min(up_since, other.up_since);
    homes += other.homes;
    complete &= other.complete;
    any_out |= other.any_out;
    return *this;
  }

  Instant up_since = Instant::max();  // since when one of them has been in service
  int homes = 0;                      // that can now give a trustworthy answer
  bool complete = true;            // as far as is known, they lack nothing that other replicas have
  Duration delay{};                // of their recent answers
  bool any_out = false;            // so that it may keep what the others have deleted
  bool gets_only_deletes = false;  // though it is up, so that it decides no proxy's writes
};

class Route {
 public:
  virtual ~Route() = default;

  // Takes any command but flush_all, and finishes the operation exactly once, possibly before
  // returning.
  virtual void Send(Operation& operation) = 0;
  // These send nothing.
  virtual Availability AvailabilityOf(const Operation& operation) const = 0;
  bool Serves(const Operation& operation) const { return AvailabilityOf(operation).homes > 0; }
  // Whether it takes lease-get and lease-set for this key.
  virtual bool GrantsLeases(const Operation& /*operation*/) const { return false; }
  // Takes each new table of the topology that it was built from.
  virtual void Observe(const RoutingTable& /*table*/) {}

  // Of its server or pool. It is the same in every proxy, and after a reload.
  uint64_t name_hash = 0;
};

// The routes of one configuration. After a reload they stay until their last operation is done.
class RouteSet {
 public:
  struct RootRoute {
    Route* route;
    Route* flush;        // takes flush_all
    PoolCounters* pool;  // null if the key decides
  };

  virtual RootRoute Root(size_t listener) = 0;

  size_t operations = 0;

 protected:
  ~RouteSet() = default;
};

}  // namespace carpool
