// Reads the single values of flags and of the configuration file. Each function stores the value,
// or returns what is wrong with the text, for the caller to put after the name of its place.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "proxy/config/config.h"

namespace carpool {

using Complaint = std::optional<std::string>;

inline constexpr uint16_t kCarpoolPort = 11311;
inline constexpr int64_t kMaxWeight = INT32_MAX;
inline constexpr size_t kMaxPools = 4096;
inline constexpr int64_t kMaxConnections = 16;
inline constexpr std::chrono::hours kLongestPeriod(24);
inline constexpr std::string_view kPoolNameLetters =
    "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_-.";

std::string Lower(std::string_view text);

// A path, in which ~ and ~USER stand for a home folder.
Complaint ReadFileName(std::string_view text, std::string& path);
Complaint ReadBool(std::string_view text, bool& value);
Complaint ReadNumber(std::string_view text, double least, double most, double& value);
Complaint ReadWhole(std::string_view text, int64_t least, int64_t most, int64_t& value);
// 200us, 500ms, 1.5s, 1m30s or 1h.
Complaint ReadDuration(std::string_view text, Duration least, Duration most, Duration& value);
// Bytes, or with k, m or g (also kB, Ki, KiB and so on) for powers of 1024.
Complaint ReadBytes(std::string_view text, size_t least, size_t most, size_t& value);

template <typename Whole>
Complaint ReadCount(std::string_view text, int64_t least, int64_t most, Whole& value) {
  int64_t whole = 0;
  Complaint complaint = ReadWhole(text, least, most, whole);
  if (!complaint) value = static_cast<Whole>(whole);
  return complaint;
}

// [dns+]HOST[:PORT[:WEIGHT]][ NAME], or [unix:]PATH[:WEIGHT][ NAME]. A relative path starts at
// `folder`.
Complaint ReadServer(std::string_view text, const std::string& folder, ServerConfig& server);
// Adds the server unless the pool has it, or its name, already. A shard may have several names.
Complaint AddServer(ServerConfig server, PoolConfig& pool);

// HOST[:PORT], PORT, :PORT for every interface, or PATH. A name is looked up on the spot.
Complaint ReadAddress(std::string_view text, const std::string& folder, uint16_t default_port,
                      Address& address);

// A file's permissions, in octal.
Complaint ReadMode(std::string_view text, uint32_t& mode);

Address DefaultListenAddress();
// Adds the listener unless its address is taken.
Complaint AddListener(ListenerConfig listener, std::vector<ListenerConfig>& listeners);
// Adds a listener for each address of a list with commas.
Complaint AddListeners(std::string_view list, const std::string& folder,
                       const std::vector<RouteConfig>& routes,
                       std::vector<ListenerConfig>& listeners);

// The trimmed parts of `text` between commas, of which there may be one more at its end.
std::vector<std::string> SplitList(std::string_view text);

// The candidate that takes the fewest edits to reach from `word`, and their number.
struct Nearest {
  std::string word;
  size_t edits = SIZE_MAX;
};
Nearest FindNearest(std::string_view word, const std::vector<std::string>& candidates);

}  // namespace carpool
