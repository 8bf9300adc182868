// libFuzzer's way in. FUZZ_TARGET names the target, and its seeds are written to FUZZ_CORPUS. With
// no such target, it prints the names of all.
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <fstream>

#include "tests/fuzz/target.h"

namespace {

const carpool::fuzz::Target* chosen = nullptr;

}  // namespace

extern "C" int LLVMFuzzerInitialize(int* /*argc*/, char*** /*argv*/) {
  const auto& targets = carpool::fuzz::Targets();
  const char* wanted = std::getenv("FUZZ_TARGET");
  if (wanted == nullptr || !targets.contains(wanted)) {
    for (const auto& [name, target] : targets) std::puts(name.c_str());
    std::exit(wanted == nullptr ? 0 : 2);
  }
  chosen = &targets.at(wanted);
  const char* corpus = std::getenv("FUZZ_CORPUS");
  for (size_t i = 0; corpus != nullptr && i < chosen->seeds.size(); ++i) {
    std::ofstream(std::string(corpus) + "/seed-" + std::to_string(i)) << chosen->seeds[i];
  }
  return 0;
}

extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  chosen->run({data, size});
  return 0;
}
