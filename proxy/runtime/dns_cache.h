// The last known addresses of the configured host names. A name that stops resolving keeps them.
#pragma once

#include <map>
#include <set>
#include <string>
#include <vector>

#include "proxy/runtime/resolver.h"

namespace carpool {

class DnsCache {
 public:
  explicit DnsCache(Resolver& resolver) : resolver_(resolver) {}

  // Follows these names from now on, and no others. Looks up those that are new.
  void Follow(const std::set<std::string>& hosts);
  // Looks up every name again, or only those that have never resolved.
  void Refresh(bool only_unresolved);
  // Returns whether the name's addresses changed.
  bool Record(Resolved answer);

  bool empty() const { return entries_.empty(); }
  // Whether every name has had an answer, good or bad.
  bool complete() const;
  // IPv4 first, and otherwise in a fixed order. A numeric host is its own address.
  std::vector<std::string> Ips(const std::string& host) const;

 private:
  struct Entry {
    std::vector<std::string> ips;
    bool asking = false;
    bool answered = false;
    bool failing = false;
  };

  void Ask(const std::string& host, Entry& entry);

  Resolver& resolver_;
  std::map<std::string, Entry> entries_;
};

}  // namespace carpool
