// Reads the single values of flags and of the configuration file. Each function stores the value,
// or returns what is wrong with the text, for the caller to put after the name of its place.
#pragma once

#include <absl/status/statusor.h>
#include <absl/strings/ascii.h>

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "proxy/runtime/engine.h"

namespace carpool {

using ValueError = std::optional<std::string>;

inline constexpr uint16_t kCarpoolPort = 11311;
inline constexpr int64_t kMaxWeight = INT32_MAX;
inline constexpr std::chrono::hours kLongestPeriod(24);

inline constexpr uint16_t kMemcachedPort = 11211;

inline constexpr std::string_view kUnlistedPrefix = "unlisted/";

struct ServerConfig {
  std::string host;            // a name, a numeric address, or a path
  uint16_t port = 0;           // 0 for a path
  bool all_addresses = false;  // the name stands for one server per address
  uint32_t weight = 1;
  std::string name;  // what keys are placed by, if not its address
  std::string zone;
  bool draining = false;
  std::string found_as;  // the name with dns+ that it is one address of
  // It followed a space and no weight, so it may have been meant as a server or a port.
  bool name_is_doubtful = false;
  // Only another proxy's record names it, so it keeps its keys but is never connected to.
  bool unlisted = false;

  std::string address() const;  // host:port or the path
  // Health and owed deletes are kept under it.
  std::string id() const { return unlisted ? std::string(kUnlistedPrefix) + address() : address(); }
};

inline std::string Lower(std::string_view text) { return absl::AsciiStrToLower(std::string(text)); }
// At most 4 MB.
absl::StatusOr<std::string> ReadSmallFile(const std::string& path);

// A path, in which ~ and ~USER stand for a home folder.
ValueError ReadFileName(std::string_view text, std::string& path);
ValueError ReadBool(std::string_view text, bool& value);
ValueError ReadNumber(std::string_view text, double least, double most, double& value);
ValueError ReadWhole(std::string_view text, int64_t least, int64_t most, int64_t& value);
// 200us, 500ms, 1.5s, 1m30s or 1h.
ValueError ReadDuration(std::string_view text, Duration least, Duration most, Duration& value);
// Exactly, in the largest of those units that allows it.
std::string DurationText(Duration duration);
// Bytes, or with k, m or g (also kB, Ki, KiB and so on) for powers of 1024.
ValueError ReadBytes(std::string_view text, size_t least, size_t most, size_t& value);

template <typename Whole>
ValueError ReadCount(std::string_view text, int64_t least, int64_t most, Whole& value) {
  int64_t whole = 0;
  ValueError problem = ReadWhole(text, least, most, whole);
  if (!problem) value = static_cast<Whole>(whole);
  return problem;
}

// [dns+]HOST[:PORT[:WEIGHT]][ NAME], or [unix:]PATH[:WEIGHT][ NAME]. A relative path starts at
// `folder`.
ValueError ReadServer(std::string_view text, const std::string& folder, ServerConfig& server);
// HOST[:PORT], PORT, :PORT for every interface, or PATH. A name is looked up on the spot.
ValueError ReadAddress(std::string_view text, const std::string& folder, uint16_t default_port,
                       Address& address);

// The same, but not a path.
ValueError ReadTcpAddress(std::string_view text, uint16_t default_port, Address& address);
// The same for a resolver, which becomes IP:PORT.
ValueError ReadDnsServer(std::string_view text, std::string& server);
// A file's permissions, in octal.
ValueError ReadMode(std::string_view text, uint32_t& mode);

// The trimmed parts of `text` between commas, of which there may be one more at its end.
std::vector<std::string> SplitList(std::string_view text);

// The candidate that takes the fewest edits to reach from `word`, and their number.
struct Nearest {
  std::string word;
  size_t edits = SIZE_MAX;
};
Nearest FindNearest(std::string_view word, const std::vector<std::string>& candidates);

}  // namespace carpool
