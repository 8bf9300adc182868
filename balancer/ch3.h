// mcrouter's placements. Each gives a position in a list of servers, whatever their names.
#pragma once

#include <cstddef>
#include <span>
#include <string_view>

namespace carpool {

// Keys that differ only after "|#|" are placed together.
constexpr std::string_view BeforeHashStop(std::string_view key) {
  return key.substr(0, key.find("|#|"));
}

// Takes 1 to 2^23 servers. A server that is added at the end takes keys from all, and no others
// move.
size_t Ch3(std::string_view key, size_t servers);
// Each weight, from 0 to 1, is the share of its Ch3 keys that a server keeps.
size_t WeightedCh3(std::string_view key, std::span<const double> weights);
size_t Crc32Position(std::string_view key, size_t servers);

}  // namespace carpool
