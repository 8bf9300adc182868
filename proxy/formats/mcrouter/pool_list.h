// The `pools` of the carpool file that stands for mcrouter's, a line each.
#pragma once

#include <fmt/format.h>

#include <map>
#include <set>
#include <string>

#include "proxy/config/settings.h"
#include "proxy/formats/mcrouter/json_field.h"

namespace carpool {

class PoolList {
 public:
  // Returns the pool's name, which is like `wanted`. Equal pools are one, unless they `count`
  // something of their own.
  std::string Add(std::string wanted, const std::string& body, bool counts = false) {
    if (const auto known = by_body_.find(body); known != by_body_.end() && !counts)
      return known->second;
    if (names_.size() > kMaxPools) throw JsonError{"there are too many pools, servers and handles"};
    wanted = AsPoolName(wanted);
    if (wanted[0] == '-' || wanted[0] == '.') wanted.insert(0, "_");
    std::string name = wanted;
    for (int i = 2; !names_.insert(name).second; ++i) name = fmt::format("{}-{}", wanted, i);
    lines_ += fmt::format("  {}: {{{}}}\n", name, body);
    return by_body_[body] = name;
  }

  const std::string& lines() const { return lines_; }

 private:
  std::string lines_;
  std::set<std::string> names_ = {"null", "Null", "NULL"};  // YAML reads these as no name
  std::map<std::string, std::string> by_body_;
};

// Pools' names, or routes that are written out.
using ChildList = std::vector<std::string>;

inline std::string RouteBody(std::string_view type, const ChildList& children,
                             std::string_view more_keys = "") {
  return fmt::format("type: {}, children: [{}]{}", type, fmt::join(children, ", "), more_keys);
}

}  // namespace carpool
