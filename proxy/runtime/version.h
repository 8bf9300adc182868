// carpool's version, and what those of memcached brought.
#pragma once

#include <array>
#include <charconv>
#include <string_view>

namespace carpool {

// Clients choose features by the leading number, so it names the memcached whose protocol this is.
inline constexpr std::string_view kVersionLine = "VERSION 1.6.18-carpool-0.1.0";

inline constexpr std::string_view kProtocolVersion =
    kVersionLine.substr(kVersionLine.find(' ') + 1);
inline constexpr std::string_view kRelease = kVersionLine.substr(kVersionLine.rfind('-') + 1);

// Major, minor and patch. All are 0 if the text does not begin with them.
using MemcachedVersion = std::array<int, 3>;
inline MemcachedVersion ParseVersion(std::string_view text) {
  MemcachedVersion version{};
  for (int& part : version) {
    const auto [end, error] = std::from_chars(text.begin(), text.end(), part);
    if (error != std::errc()) return {};
    text = {end, text.end()};
    if (text.starts_with('.')) text.remove_prefix(1);
  }
  return version;
}

inline constexpr MemcachedVersion kFirstWithGat = {1, 5, 3};
inline constexpr MemcachedVersion kFirstWithMetaGet = {1, 6, 0};
// Before it, `ms` has another syntax, and its data block is read as a command.
inline constexpr MemcachedVersion kFirstWithMeta = {1, 6, 10};
inline constexpr MemcachedVersion kFirstWithFlagP = {1, 6, 14};
// Before it, an `mg` needs a flag, and a miss does not say which request it answers, which UDP
// needs.
inline constexpr MemcachedVersion kFirstWithFullMetaGet = {1, 6, 18};

}  // namespace carpool
