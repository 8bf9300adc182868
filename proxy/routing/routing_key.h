// The parts of a key as mcrouter reads it: /REGION/CLUSTER/ROUTING_KEY|#|TAIL.
#pragma once

#include <string_view>

#include "balancer/ch3.h"

namespace carpool {

// Empty if it has none.
constexpr std::string_view RoutingPrefix(std::string_view key) {
  if (!key.starts_with('/')) return {};
  const size_t second = key.find('/', 1);
  const size_t third = second == std::string_view::npos ? second : key.find('/', second + 1);
  return third == std::string_view::npos ? std::string_view() : key.substr(0, third + 1);
}

constexpr bool IsRoutingPrefix(std::string_view text) {
  return !text.empty() && RoutingPrefix(text) == text;
}

constexpr std::string_view RoutingKey(std::string_view key) {
  return BeforeHashStop(key.substr(RoutingPrefix(key).size()));
}

}  // namespace carpool
