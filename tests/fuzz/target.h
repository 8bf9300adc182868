// A fuzz target: a function that aborts if a parser breaks a rule on the given bytes.
#pragma once

#include <map>
#include <string>
#include <string_view>
#include <vector>

namespace carpool::fuzz {

struct Target {
  void (*run)(std::string_view input);
  std::vector<std::string> seeds;
};

// By name. Each file adds its own before main() starts.
std::map<std::string, Target>& Targets();
bool Register(const std::string& name, Target target);

using Pieces = std::vector<std::string_view>;

// Cuts `input` at places that its bytes decide, so that a finding replays.
Pieces Cut(std::string_view input);

// Offers each piece to `parse` behind what that left of the earlier ones, until it returns false.
template <typename Parse>
void Offer(const Pieces& pieces, Parse parse) {
  std::string left;
  for (const std::string_view piece : pieces) {
    left += piece;
    // With no spare room and a short life, so that ASan sees a read past its end or its time.
    const std::vector<char> bytes(left.begin(), left.end());
    std::string_view input(bytes.data(), bytes.size());
    if (!parse(input)) return;
    left = input;
  }
}

}  // namespace carpool::fuzz
