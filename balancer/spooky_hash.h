// Bob Jenkins's SpookyHash V2, by which mcrouter weighs servers and chooses keys to shadow.
#pragma once

#include <cstdint>
#include <string_view>

namespace carpool {

uint32_t SpookyHash32(std::string_view bytes, uint32_t seed);

}  // namespace carpool
