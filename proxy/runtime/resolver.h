// Looks up host names without blocking its caller.
#pragma once

#include <string>
#include <vector>

namespace carpool {

struct Resolved {
  std::string host;
  std::vector<std::string> ips;
  std::string error;  // with addresses too, if the query for IPv4 failed and that for IPv6 did not
};

class Resolver {
 public:
  virtual ~Resolver() = default;

  // Ends in one Resolved message.
  virtual void Resolve(const std::string& host) = 0;
};

}  // namespace carpool
