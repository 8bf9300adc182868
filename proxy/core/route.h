// A step on the way from a client to the servers. Routes form a tree, which each reactor builds for
// itself from the table.
#pragma once

#include <cstddef>

#include "proxy/core/operation.h"

namespace carpool {

class Route {
 public:
  virtual ~Route() = default;

  // Takes any command, and finishes the operation exactly once, possibly before returning.
  virtual void Send(Operation& operation) = 0;

  // Whether what lies below can now give a trustworthy answer for this key. Sends nothing.
  virtual bool Serves(const Operation& operation) const = 0;
  // Whether it takes lease-get and lease-set for this key.
  virtual bool GrantsLeases(const Operation& /*operation*/) const { return false; }
};

// The routes of one configuration. After a reload they stay until their last operation is done.
class RouteSet {
 public:
  struct Entrance {
    Route* route;
    PoolCounters* pool;  // null if the key decides
  };

  virtual Entrance Root(size_t listener) = 0;

  size_t operations = 0;

 protected:
  ~RouteSet() = default;
};

}  // namespace carpool
