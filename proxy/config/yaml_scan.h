// A first pass over YAML, which builds nothing. yaml-cpp's own loader has no bounds: on some bytes
// it allocates without end, and a few aliases can stand for more than any memory holds.
#pragma once

#include <set>
#include <string>

namespace carpool {

// Returns the positions of the values that an alias refers to. Throws a ConfigError or a
// YAML::Exception unless the text is safe to load.
std::set<int> ScanYaml(const std::string& text);

}  // namespace carpool
