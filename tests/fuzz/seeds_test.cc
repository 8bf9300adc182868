// Runs every target on its seeds and on a few fixed mutations of them. It needs no libFuzzer.
#include <cstdio>

#include "balancer/hash.h"
#include "tests/fuzz/target.h"

int main() {
  constexpr uint64_t kMutations = 20;
  for (const auto& [name, target] : carpool::fuzz::Targets()) {
    for (size_t i = 0; i < target.seeds.size(); ++i) {
      std::fprintf(stderr, "%s, seed %zu\n", name.c_str(), i);
      target.run(target.seeds[i]);
      for (uint64_t mutation = 0; mutation < kMutations; ++mutation) {
        std::string input = target.seeds[i];
        const uint64_t draw = carpool::CombineHashes(i, mutation);
        input[draw % input.size()] = static_cast<char>(draw >> 56);
        target.run(input);
      }
    }
  }
  return carpool::fuzz::Targets().empty() ? 1 : 0;
}
