#include "tests/fuzz/target.h"

#include <utility>

#include "balancer/hash.h"

namespace carpool::fuzz {

std::map<std::string, Target>& Targets() {
  static std::map<std::string, Target> targets;
  return targets;
}

bool Register(const std::string& name, Target target) {
  return Targets().emplace(name, std::move(target)).second;
}

Pieces Cut(std::string_view input) {
  const uint64_t seed = Hash(input);
  const size_t longest = size_t{1} << seed % 8;
  Pieces pieces;
  while (!input.empty()) {
    pieces.push_back(input.substr(0, 1 + CombineHashes(seed, pieces.size()) % longest));
    input.remove_prefix(pieces.back().size());
  }
  return pieces;
}

}  // namespace carpool::fuzz
