// The 24 bytes that open a request of the binary protocol, and what its opcode stands for.
#pragma once

#include <array>
#include <concepts>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string_view>

#include "protocol/request.h"

namespace carpool {

template <std::unsigned_integral Number>
constexpr Number ReadBigEndian(std::string_view bytes, size_t offset) {
  Number number = 0;
  for (size_t i = 0; i < sizeof(Number); ++i) {
    number = number << 8 | static_cast<uint8_t>(bytes[offset + i]);
  }
  return number;
}

struct BinaryVerb {
  std::optional<Command> command;  // of the text protocol; none for an unknown opcode
  bool quiet = false;              // a get does not report a miss, nor any other command success
  bool echoes_key = false;

  constexpr bool retrieves() const { return command && IsRetrieval(*command); }
};

inline constexpr std::array<BinaryVerb, 256> kBinaryVerbs = [] {
  std::array<BinaryVerb, 256> verbs;
  const auto pair = [&](size_t loud, size_t quiet, Command command, bool echoes_key = false) {
    verbs[loud] = {command, false, echoes_key};
    verbs[quiet] = {command, true, echoes_key};
  };
  using enum Command;
  pair(0x00, 0x09, kGet);
  pair(0x01, 0x11, kSet);
  pair(0x02, 0x12, kAdd);
  pair(0x03, 0x13, kReplace);
  pair(0x04, 0x14, kDelete);
  pair(0x05, 0x15, kIncr);
  pair(0x06, 0x16, kDecr);
  pair(0x07, 0x17, kQuit);
  pair(0x08, 0x18, kFlushAll);
  pair(0x0c, 0x0d, kGet, /*echoes_key=*/true);
  pair(0x0e, 0x19, kAppend);
  pair(0x0f, 0x1a, kPrepend);
  pair(0x1d, 0x1e, kGat);
  pair(0x23, 0x24, kGat, /*echoes_key=*/true);
  verbs[0x0a] = {kMetaNoop};
  verbs[0x0b] = {kVersion};
  verbs[0x10] = {kStats};
  verbs[0x1c] = {kTouch};
  return verbs;
}();

// Views bytes that belong to the caller.
class BinaryHeader {
 public:
  static constexpr size_t kBytes = 24;
  // No text command begins with it, so a connection's first byte tells its protocol.
  static constexpr char kMagic = '\x80';

  explicit constexpr BinaryHeader(std::string_view bytes) : bytes_(bytes.substr(0, kBytes)) {}

  std::string_view bytes() const { return bytes_; }
  uint8_t opcode() const { return bytes_[1]; }
  const BinaryVerb& verb() const { return kBinaryVerbs[opcode()]; }
  size_t key_bytes() const { return ReadBigEndian<uint16_t>(bytes_, 2); }
  size_t extras_bytes() const { return static_cast<uint8_t>(bytes_[4]); }
  // Extras, key and value together.
  size_t body_bytes() const { return ReadBigEndian<uint32_t>(bytes_, 8); }
  std::string_view opaque() const { return bytes_.substr(12, 4); }
  uint64_t cas() const { return ReadBigEndian<uint64_t>(bytes_, 16); }

 private:
  std::string_view bytes_;
};

// A binary request keeps its whole header as its opaque token, since its reply is made from that.
// It lacks the flag O, which the token of a meta request comes with.
static_assert(BinaryHeader::kBytes <= kMaxOpaqueBytes);
constexpr bool IsBinary(const Request& request) {
  return !request.opaque.empty() && !request.meta.Has('O');
}

}  // namespace carpool
