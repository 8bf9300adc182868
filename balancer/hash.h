// The hashes behind key placement. Changing either moves keys, and cools every cache.
#pragma once

#include <cstdint>
#include <string_view>

namespace carpool {

// XXH3, 64 bits, of a key or a server's name.
uint64_t Hash(std::string_view bytes);

// The claim of a server on an item in rendezvous hashing: the highest claim wins. Every proxy
// computes the same order, and removing a server does not reorder the others.
constexpr uint64_t Claim(uint64_t name_hash, uint64_t item) {
  uint64_t bits = name_hash + item * 0x9e3779b97f4a7c15;
  bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9;
  bits = (bits ^ (bits >> 27)) * 0x94d049bb133111eb;
  return bits ^ (bits >> 31);
}

}  // namespace carpool
