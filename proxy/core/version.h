#pragma once

#include <string_view>

namespace carpool {

// Clients choose features by the leading number, so it names the memcached whose protocol this is.
inline constexpr std::string_view kVersionLine = "VERSION 1.6.18-carpool-0.1.0";

inline constexpr std::string_view kProtocolVersion =
    kVersionLine.substr(kVersionLine.find(' ') + 1);
inline constexpr std::string_view kRelease = kVersionLine.substr(kVersionLine.rfind('-') + 1);

}  // namespace carpool
