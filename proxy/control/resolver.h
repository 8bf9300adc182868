// Looks up host names without blocking its caller.
#pragma once

#include <string>

namespace carpool {

class Resolver {
 public:
  virtual ~Resolver() = default;

  // Ends in one Resolved message.
  virtual void Resolve(const std::string& host) = 0;
};

}  // namespace carpool
