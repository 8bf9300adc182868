#include "protocol/meta_parser.h"

#include <limits>

#include "protocol/base64.h"
#include "protocol/tokens.h"

namespace carpool {
namespace {

using Words = std::span<const std::string_view>;

constexpr size_t kMaxMetaArguments = 18;
// E and x are newer than memcached 1.6.18, which refuses them in one line, so the server decides.
constexpr std::string_view kKnownFlags = "bcfhklqstuvxCDEFIJLMNOPRT";

// Reads the token of one flag. Returns the error, if any.
std::string_view ParseFlag(char letter, std::string_view token, std::span<char> key_space,
                           Request& request) {
  constexpr std::string_view kBadToken = "CLIENT_ERROR bad token in command line format";
  const auto number = [&](auto& field, std::string_view error) {
    return ParseLenient(token, field) ? std::string_view() : error;
  };
  switch (letter) {
    case 'C': return number(request.cas, kBadToken);
    case 'D': return number(request.delta, "CLIENT_ERROR invalid numeric delta value");
    case 'E': return number(request.new_cas, kBadToken);
    case 'F': return number(request.flags, kBadFormat);
    case 'J': return number(request.initial, "CLIENT_ERROR invalid numeric initial value");
    case 'N': return number(request.vivify_ttl, kBadToken);
    case 'R': return number(request.recache_ttl, kBadToken);
    case 'T': return number(request.ttl, kBadToken);
    case 'M':
      if (token.size() != 1) return "CLIENT_ERROR incorrect length for M token";
      request.mode = token[0];
      return {};
    case 'O': request.opaque = token; return {};
    case 'P':
      for (const Source source : {Source::kBroadcast, Source::kReplication}) {
        if (request.command == Command::kMetaDelete &&
            token == kSourceNames[static_cast<size_t>(source)])
          request.source = source;
      }
      return {};
    case 'b':
      request.key = DecodeBase64(request.key, key_space);
      return request.key.empty() ? "CLIENT_ERROR error decoding key" : "";
    case 'q': request.quiet = true; return {};
    default: return {};
  }
}

std::string_view ParseFlags(Words flags, std::span<char> key_space, Request& request) {
  std::string_view last_error;
  for (const std::string_view flag : flags) {
    const char letter = flag[0];
    if (static_cast<uint8_t>(letter) >= 127 || request.meta.Has(letter)) {
      return "CLIENT_ERROR duplicate flag";
    }
    if (kKnownFlags.find(letter) == std::string_view::npos) return "CLIENT_ERROR invalid flag";
    request.meta.Add(letter);
    const std::string_view error = ParseFlag(letter, flag.substr(1), key_space, request);
    // The general problem never replaces a specific one.
    if (!error.empty() && (last_error.empty() || error != kBadFormat)) last_error = error;
  }
  return last_error;
}

std::string_view CheckModeAndOpaque(const Request& request) {
  const auto mode_outside = [&](std::string_view modes) {
    return request.mode != 0 && modes.find(request.mode) == std::string_view::npos;
  };
  if (request.command == Command::kMetaSet && mode_outside("EAPRS")) {
    return "CLIENT_ERROR invalid mode for ms M token";
  }
  if (request.command == Command::kMetaArithmetic && mode_outside("I+D-")) {
    return "CLIENT_ERROR invalid mode for ma M token";
  }
  return request.opaque.size() > kMaxOpaqueBytes ? "CLIENT_ERROR opaque token too long" : "";
}

MetaVerdict ParseDebug(Words arguments, std::span<char> key_space, Request& request) {
  if (arguments.size() < 2 || arguments[1] != "b") return {};
  request.meta.Add('b');
  request.key = DecodeBase64(request.key, key_space);
  // The answer may name the key in raw bytes, and a line feed would make it two replies.
  const bool valid = !request.key.empty() && request.key.find('\n') == std::string_view::npos;
  return {valid ? "" : kBadFormat};
}

}  // namespace

MetaVerdict ParseMetaArguments(Words arguments, std::span<char> key_space, Request& request) {
  const Command command = request.command;
  if (command == Command::kMetaNoop) return {};
  if (arguments.empty()) return {command == Command::kMetaDebug ? kBadFormat : "ERROR"};
  request.key = arguments[0];
  if (request.key.size() > kMaxKeyBytes) return {kBadFormat};
  if (command == Command::kMetaDebug) return ParseDebug(arguments, key_space, request);
  if (arguments.size() > kMaxMetaArguments) {
    return {command == Command::kMetaGet ? "CLIENT_ERROR options flags are too long"
                                         : "CLIENT_ERROR options flags too long"};
  }

  const bool stores = command == Command::kMetaSet;
  if (stores && (arguments.size() < 2 || !ParseValueBytes(arguments[1], request.value_bytes))) {
    return {kBadFormat};
  }
  const std::string_view error = ParseFlags(arguments.subspan(stores ? 2 : 1), key_space, request);
  if (error.empty()) return {CheckModeAndOpaque(request), stores};
  if (stores || command == Command::kMetaGet) return {error, stores};
  return {"CLIENT_ERROR invalid or duplicate flag"};
}

bool ParseValueBytes(std::string_view token, uint32_t& bytes) {
  int32_t number = 0;
  if (!ParseLenient(token, number)) return false;
  bytes = static_cast<uint32_t>(number);
  return bytes <= std::numeric_limits<int32_t>::max() - 2;
}

}  // namespace carpool
