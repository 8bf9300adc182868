// The arguments of meta commands, for RequestParser.
#pragma once

#include <cstdint>
#include <span>
#include <string_view>

#include "protocol/request.h"

namespace carpool {

inline constexpr std::string_view kBadFormat = "CLIENT_ERROR bad command line format";

struct MetaVerdict {
  std::string_view error;   // empty if the request is valid
  bool skips_data = false;  // memcached had read the length of the refused `ms`
};

// Fills in `request`, whose command is set. A base64 key is decoded into `key_space`.
MetaVerdict ParseMetaArguments(std::span<const std::string_view> arguments,
                               std::span<char> key_space, Request& request);

bool ParseValueBytes(std::string_view token, uint32_t& bytes);

}  // namespace carpool
