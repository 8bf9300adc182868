// The hashes behind key placement. Changing either moves keys, and cools every cache.
#pragma once

#include <cstdint>
#include <string_view>

namespace carpool {

// XXH3, 64 bits, of a key or a server's name.
uint64_t Hash(std::string_view bytes);

constexpr uint64_t CombineHashes(uint64_t first, uint64_t second) {
  uint64_t bits = first + second * 0x9e3779b97f4a7c15;
  bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9;
  bits = (bits ^ (bits >> 27)) * 0x94d049bb133111eb;
  return bits ^ (bits >> 31);
}

// Of a server for an item: the highest wins. Every proxy computes the same order, and removing a
// server does not reorder the others.
constexpr uint64_t RendezvousScore(uint64_t name_hash, uint64_t item) {
  return CombineHashes(name_hash, item);
}
// As in release c311b41.
constexpr uint64_t Claim(uint64_t name_hash, uint64_t item) {
  return RendezvousScore(name_hash, item);
}

}  // namespace carpool
