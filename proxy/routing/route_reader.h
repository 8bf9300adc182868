// Reads a route that a file writes out, as {type: NAME, children: [...], ...}. It reports as
// document.h does.
#pragma once

#include "proxy/config/document.h"
#include "proxy/routing/route_spec.h"

namespace carpool {

class RouteReader {
 public:
  // Refuses any key but these, `type` and those that the route's place in the file allows.
  virtual std::vector<Field> Keys(std::vector<std::string> keys) = 0;
  // A pool's name, or another route.
  virtual RouteChild Child(const Field& field) = 0;
  // The list under `children`.
  virtual std::vector<RouteChild> Children(size_t least, size_t most = SIZE_MAX) = 0;
  // The name of the pool that it is, or is inside of.
  virtual const std::string& pool() const = 0;

 protected:
  ~RouteReader() = default;
};

}  // namespace carpool
