#include "proxy/runtime/values.h"

#include <absl/strings/str_split.h>
#include <fmt/core.h>
#include <netdb.h>
#include <pwd.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <numeric>
#include <span>
#include <utility>

#include "protocol/tokens.h"

namespace carpool {
namespace {

using Unit = std::pair<std::string_view, double>;
// The first of each size is the one that messages use.
constexpr auto kTimeUnits = std::to_array<Unit>({{"d", 8.64e13},
                                                 {"h", 3.6e12},
                                                 {"m", 6e10},
                                                 {"min", 6e10},
                                                 {"s", 1e9},
                                                 {"sec", 1e9},
                                                 {"ms", 1e6},
                                                 {"us", 1e3},
                                                 {"µs", 1e3},
                                                 {"μs", 1e3}});
constexpr auto kByteUnits = std::to_array<Unit>({{"", 1},
                                                 {"k", 0x1p10},
                                                 {"ki", 0x1p10},
                                                 {"m", 0x1p20},
                                                 {"mi", 0x1p20},
                                                 {"g", 0x1p30},
                                                 {"gi", 0x1p30}});

std::string_view Trim(std::string_view text) {
  const absl::string_view trimmed = absl::StripAsciiWhitespace({text.data(), text.size()});
  return {trimmed.data(), trimmed.size()};
}

// Takes a number and its unit off `text`, which is in lower case.
std::optional<double> TakeQuantity(std::string_view& text, std::span<const Unit> units) {
  double number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  const std::string_view rest(end, text.end());
  const std::string_view name = rest.substr(0, rest.find_first_of("0123456789"));
  text = rest.substr(name.size());
  const auto unit = std::ranges::find(units, Trim(name), &Unit::first);
  if (error != std::errc() || !(number >= 0) || unit == units.end()) return {};
  return number * unit->second;
}

std::optional<double> ReadNanos(std::string_view text) {
  const std::string lower = Lower(Trim(text));
  std::string_view rest = lower;
  if (rest == "0") return 0;
  double sum = 0;
  do {
    const std::optional<double> part = TakeQuantity(rest, kTimeUnits);
    if (!part) return {};
    sum += *part;
  } while (!rest.empty());
  return sum;
}

constexpr std::string_view kUnixScheme = "unix:";

bool IsPath(std::string_view text) {
  return text.find('/') != std::string_view::npos || text.ends_with(".sock");
}

ValueError ReadPath(std::string_view text, const std::string& folder, std::string& path) {
  if (text.starts_with(kUnixScheme)) text.remove_prefix(kUnixScheme.size());
  if (text.find("://") != std::string_view::npos) {
    return fmt::format("'{}' is a URL; write HOST:PORT or a path", text);
  }
  if (ValueError bad = ReadFileName(text, path)) return bad;
  path = (std::filesystem::path(folder) / path).lexically_normal();
  if (!Address::FromPath(path)) return fmt::format("'{}' is too long for a socket's path", path);
  return {};
}

// Takes the host off `text`, and the colon after it.
ValueError TakeHost(std::string_view& text, std::string& host) {
  const std::string whole(text);
  size_t end = std::min(text.find(':'), text.size());
  host = Lower(text.substr(0, end));
  if (text.starts_with('[') && text.find(']') != std::string_view::npos) {
    end = text.find(']') + 1;
    host = text.substr(1, end - 2);
  } else if (end < text.size() && Address::FromIp(whole, 1)) {
    end = text.size();
    host = whole;
  }
  text.remove_prefix(end);
  const bool well_ended = text.empty() || (text.starts_with(':') && text.size() > 1);
  if (!text.empty()) text.remove_prefix(1);

  // The C library would take 10.0.1 or 11211 for an IPv4 address.
  const bool digits = host.find_first_not_of("0123456789.") == std::string::npos;
  const bool name =
      host.find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789.-_") == std::string::npos;
  const bool ip = Address::FromIp(host, 1) && (!digits || std::ranges::count(host, '.') == 3);
  if (well_ended && (ip || (name && !digits && !whole.starts_with('[')))) return {};
  return fmt::format("'{}' is not HOST:PORT, [IPV6]:PORT or a path", whole);
}

ValueError Prefixed(std::string_view what, ValueError problem) {
  if (problem) problem = fmt::format("{} {}", what, *problem);
  return problem;
}

ValueError LookUp(const std::string& host, uint16_t port, Address& address) {
  const addrinfo hints{.ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (const int error = getaddrinfo(host.c_str(), std::to_string(port).c_str(), &hints, &found)) {
    return fmt::format("cannot resolve '{}': {}", host, gai_strerror(error));
  }
  const addrinfo* choice = found;
  while (choice->ai_family != AF_INET && choice->ai_next != nullptr) choice = choice->ai_next;
  address = Address(choice->ai_addr, choice->ai_addrlen);
  freeaddrinfo(found);
  return {};
}

}  // namespace

std::string DurationText(Duration duration) {
  const auto nanos = static_cast<double>(duration.count());
  const auto* unit = std::ranges::find_if(kTimeUnits, [&](const Unit& it) {
    return nanos >= it.second && std::fmod(nanos, it.second) == 0;
  });
  if (unit != kTimeUnits.end()) return fmt::format("{}{}", nanos / unit->second, unit->first);
  return nanos == 0 ? "0s" : fmt::format("{}us", nanos / 1e3);
}

std::string ServerConfig::address() const {
  if (port == 0) return host;
  return (IsIpv6(host) ? "[" + host + "]" : host) + ":" + std::to_string(port);
}

absl::StatusOr<std::string> ReadSmallFile(const std::string& path) {
  constexpr std::streamsize kMaxFileBytes = 4 << 20;
  std::ifstream file(path, std::ios::binary);
  std::string bytes;
  std::string piece(4096, '\0');
  while (file && std::ssize(bytes) <= kMaxFileBytes) {
    bytes.append(piece, 0, file.read(piece.data(), std::ssize(piece)).gcount());
  }
  if (std::ssize(bytes) > kMaxFileBytes)
    return absl::InvalidArgumentError(path + ": larger than 4 MB");
  if (!file.eof()) return absl::NotFoundError(path + ": " + std::generic_category().message(errno));
  return bytes;
}

ValueError ReadFileName(std::string_view text, std::string& path) {
  if (text.empty()) return "the path is empty";
  if (text.find('\0') != std::string_view::npos) return "the path has a NUL in it";
  path = text;
  if (!text.starts_with('~')) return {};
  const std::string user(text.substr(0, text.find('/')).substr(1));
  const char* home = user.empty() ? secure_getenv("HOME") : nullptr;
  passwd entry{};
  passwd* found = nullptr;
  std::array<char, 4096> space{};
  if (home == nullptr) {
    user.empty() ? getpwuid_r(getuid(), &entry, space.data(), space.size(), &found)
                 : getpwnam_r(user.c_str(), &entry, space.data(), space.size(), &found);
    if (found == nullptr)
      return fmt::format("'~{0}' is no user's home; for a file of that name, write './~{0}'", user);
    home = found->pw_dir;
  }
  path.replace(0, 1 + user.size(), home);
  return {};
}

ValueError ReadBool(std::string_view text, bool& value) {
  const std::string word = Lower(Trim(text));
  const bool yes = word == "true" || word == "yes" || word == "on" || word == "1";
  if (!yes && word != "false" && word != "no" && word != "off" && word != "0") {
    return fmt::format("'{}' is not true or false", text);
  }
  value = yes;
  return {};
}

ValueError ReadNumber(std::string_view text, double least, double most, double& value) {
  text = Trim(text);
  double number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  const bool in_range = number >= least && number <= most;
  if (error != std::errc() || end != text.end() || !in_range) {
    return fmt::format("'{}' is not a number from {} to {}", text, least, most);
  }
  value = number;
  return {};
}

ValueError ReadWhole(std::string_view text, int64_t least, int64_t most, int64_t& value) {
  int64_t whole = 0;
  if (!ParseExact(Trim(text), whole) || whole < least || whole > most) {
    return fmt::format("'{}' is not a whole number from {} to {}", text, least, most);
  }
  value = whole;
  return {};
}

ValueError ReadDuration(std::string_view text, Duration least, Duration most, Duration& value) {
  const std::optional<double> nanos = ReadNanos(text);
  if (!nanos) return fmt::format("'{}' is not a time with a unit, such as 500ms or 2s", text);
  const std::chrono::duration<double, std::nano> duration(*nanos);
  if (duration < least || duration > most) {
    return fmt::format("'{}' is not between {} and {}", text, DurationText(least),
                       DurationText(most));
  }
  value = std::chrono::round<Duration>(duration);
  return {};
}

ValueError ReadBytes(std::string_view text, size_t least, size_t most, size_t& value) {
  const std::string lower = Lower(Trim(text));
  std::string_view rest = lower;
  if (rest.ends_with('b')) rest.remove_suffix(1);
  const std::optional<double> bytes = TakeQuantity(rest, kByteUnits);
  if (!bytes || !rest.empty() || *bytes < static_cast<double>(least) ||
      *bytes > static_cast<double>(most)) {
    return fmt::format("'{}' is not a size from {} to {} bytes, such as 512k or 8m", text, least,
                       most);
  }
  value = static_cast<size_t>(*bytes);
  return {};
}

ValueError ReadServer(std::string_view text, const std::string& folder, ServerConfig& server) {
  text = Trim(text);
  std::string_view address = NextToken(text);
  server.name = text;
  if (address.empty()) return "a server is missing";
  // Most likely a second server, which must not pass for the first one's name.
  if (text.find_first_of(" :") != std::string_view::npos) {
    return fmt::format("'{}' is not a name; put commas between servers", text);
  }
  server.all_addresses = address.starts_with("dns+");
  if (server.all_addresses) address.remove_prefix(4);

  std::optional<std::string_view> weight;
  if (IsPath(address)) {
    const size_t colon = address.rfind(':');
    const bool weighted = colon != std::string_view::npos && !IsPath(address.substr(colon));
    if (weighted) weight = address.substr(colon + 1);
    server.port = 0;
    if (ValueError bad =
            ReadPath(weighted ? address.substr(0, colon) : address, folder, server.host))
      return bad;
  } else {
    if (ValueError bad = TakeHost(address, server.host)) return bad;
    const size_t colon = address.find(':');
    if (colon != std::string_view::npos) weight = address.substr(colon + 1);
    server.port = kMemcachedPort;
    if (!address.empty()) {
      if (ValueError bad = ReadCount(address.substr(0, colon), 1, 65535, server.port))
        return Prefixed("port", bad);
    }
  }
  server.name_is_doubtful = !server.name.empty() && !weight;
  return Prefixed("weight", ReadCount(weight.value_or("1"), 1, kMaxWeight, server.weight));
}

ValueError ReadAddress(std::string_view text, const std::string& folder, uint16_t default_port,
                       Address& address) {
  text = Trim(text);
  std::string host = "127.0.0.1";
  if (IsPath(text)) {
    ValueError bad = ReadPath(text, folder, host);
    if (!bad) address = Address::FromPath(host).value_or(Address());
    return bad;
  }
  if (text.starts_with("*:") || (text.starts_with(':') && text.size() > 1 && text[1] != ':')) {
    host = "0.0.0.0";
    text.remove_prefix(text.find(':') + 1);
  } else if (text.empty() || text.find_first_not_of("0123456789") != std::string_view::npos) {
    if (ValueError bad = TakeHost(text, host)) return bad;
  }
  uint16_t port = default_port;
  if (!text.empty()) {
    if (ValueError bad = ReadCount(text, 0, 65535, port)) return Prefixed("port", bad);
  }
  return LookUp(host, port, address);
}

ValueError ReadTcpAddress(std::string_view text, uint16_t default_port, Address& address) {
  if (ValueError problem = ReadAddress(text, ".", default_port, address)) return problem;
  return address.family() == AF_UNIX ? ValueError(fmt::format("'{}' is not HOST:PORT", text))
                                     : ValueError();
}

ValueError ReadDnsServer(std::string_view text, std::string& server) {
  Address address;
  ValueError bad = ReadTcpAddress(text, 53, address);
  if (!bad) server = address.ToString();
  return bad;
}

ValueError ReadMode(std::string_view text, uint32_t& mode) {
  text = Trim(text);
  const auto [end, error] = std::from_chars(text.begin(), text.end(), mode, 8);
  if (error == std::errc() && end == text.end() && mode <= 0777) return {};
  return fmt::format("'{}' is not a mode in octal, such as 0660", text);
}

std::vector<std::string> SplitList(std::string_view text) {
  std::vector<std::string> parts = absl::StrSplit(std::string(text), ',');
  for (std::string& part : parts) absl::StripAsciiWhitespace(&part);
  if (parts.size() > 1 && parts.back().empty()) parts.pop_back();
  return parts;
}

Nearest FindNearest(std::string_view word, const std::vector<std::string>& candidates) {
  const std::string lower = Lower(word.substr(0, 256));
  Nearest nearest;
  for (const std::string& candidate : candidates) {
    // Levenshtein distance, one row at a time.
    std::vector<size_t> row(lower.size() + 1);
    std::iota(row.begin(), row.end(), 0);
    for (const char letter : Lower(candidate)) {
      size_t diagonal = row[0]++;
      for (size_t i = 1; i < row.size(); ++i) {
        const size_t replaced = diagonal + (lower[i - 1] == letter ? 0 : 1);
        diagonal = row[i];
        row[i] = std::min({replaced, row[i] + 1, row[i - 1] + 1});
      }
    }
    if (row.back() < nearest.edits) nearest = {candidate, row.back()};
  }
  return nearest;
}

}  // namespace carpool
