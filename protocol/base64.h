// Base64 for the keys of meta commands.
#pragma once

#include <span>
#include <string_view>

#include "protocol/line.h"

namespace carpool {

void EncodeBase64(std::string_view bytes, Line& line);

// Decodes into `out`, which is at least as long as `text`. Empty if `text` is invalid. It must
// yield the very key that memcached would, so it too skips foreign bytes and stops after padding.
std::string_view DecodeBase64(std::string_view text, std::span<char> out);

}  // namespace carpool
