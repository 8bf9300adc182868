#include "balancer/key_hash.h"

#include <md5.h>
#include <zlib.h>

#include <algorithm>
#include <bit>

#include "balancer/hash.h"

namespace carpool {
namespace {

uint32_t SignExtended(char byte) {
  return static_cast<uint32_t>(int32_t{static_cast<int8_t>(byte)});
}

// Takes a little-endian number of up to `width` bytes off the front.
uint32_t TakeWord(std::string_view& bytes, size_t width = 4) {
  width = std::min(width, bytes.size());
  uint32_t word = 0;
  for (size_t i = 0; i < width; ++i) word |= uint32_t{static_cast<uint8_t>(bytes[i])} << 8 * i;
  bytes.remove_prefix(width);
  return word;
}

constexpr auto kXmodemRemainders = [] {
  std::array<uint16_t, 256> remainders{};
  for (uint32_t byte = 0; byte < remainders.size(); ++byte) {
    uint32_t bits = byte << 8;
    for (int i = 0; i < 8; ++i) bits = (bits << 1) ^ (bits & 0x8000 ? 0x1021 : 0);
    remainders[byte] = static_cast<uint16_t>(bits);
  }
  return remainders;
}();

// XMODEM's CRC, in a register of 32 bits that is never cut down to 16.
uint32_t Crc16(std::string_view bytes) {
  uint32_t crc = 0;
  for (const char byte : bytes) {
    crc = (crc << 8) ^ kXmodemRemainders[static_cast<uint8_t>((crc >> 8) ^ SignExtended(byte))];
  }
  return crc;
}

uint32_t Crc32(std::string_view bytes) {
  return crc32_z(0, reinterpret_cast<const Bytef*>(bytes.data()), bytes.size());
}

struct FnvConstants {
  uint32_t basis;
  uint32_t prime;
};
constexpr FnvConstants kFnv32 = {0x811c9dc5, 0x01000193};
// Only the low half of the result is kept, which only the low halves of these affect.
constexpr FnvConstants kFnv64 = {0x84222325, 0x1b3};

uint32_t Fnv1(FnvConstants fnv, std::string_view bytes) {
  uint32_t state = fnv.basis;
  for (const char byte : bytes) state = (state * fnv.prime) ^ SignExtended(byte);
  return state;
}

uint32_t Fnv1a(FnvConstants fnv, std::string_view bytes) {
  uint32_t state = fnv.basis;
  for (const char byte : bytes) state = (state ^ SignExtended(byte)) * fnv.prime;
  return state;
}

// SuperFastHash, starting from 0 and not from the length.
uint32_t Hsieh(std::string_view bytes) {
  uint32_t state = 0;
  const auto stir = [&state](int left, uint32_t extra, int right) {
    state ^= (state << left) ^ extra;
    state += state >> right;
  };
  while (!bytes.empty()) {
    const size_t left = bytes.size();
    state += TakeWord(bytes, 2);
    if (left == 1) stir(10, 0, 1);
    if (left == 2) stir(11, 0, 17);
    if (left == 3) stir(16, SignExtended(static_cast<char>(TakeWord(bytes, 1))) << 18, 11);
    if (left >= 4) stir(16, TakeWord(bytes, 2) << 11, 11);
  }
  stir(3, 0, 5);
  stir(4, 0, 17);
  stir(25, 0, 6);
  return state;
}

// lookup3's hashlittle, with the seed 13. In each round the three lanes take turns.
uint32_t Jenkins(std::string_view bytes) {
  std::array<uint32_t, 3> lanes{};
  lanes.fill(0xdeadbeef + static_cast<uint32_t>(bytes.size()) + 13);
  if (bytes.empty()) return lanes[2];
  while (true) {
    for (uint32_t& lane : lanes) lane += TakeWord(bytes);
    if (bytes.empty()) break;
    for (size_t turn = 0; const int bits : {4, 6, 8, 16, 19, 4}) {
      uint32_t& before = lanes[(turn + 2) % 3];
      lanes[turn % 3] = (lanes[turn % 3] - before) ^ std::rotl(before, bits);
      before += lanes[++turn % 3];
    }
  }
  for (size_t turn = 2; const int bits : {14, 11, 25, 16, 4, 14, 24}) {
    const uint32_t before = lanes[(turn + 2) % 3];
    uint32_t& lane = lanes[turn++ % 3];
    lane = (lane ^ before) - std::rotl(before, bits);
  }
  return lanes[2];
}

// MurmurHash2, with a seed that depends on the length.
uint32_t Murmur(std::string_view bytes) {
  constexpr uint32_t kFactor = 0x5bd1e995;
  const auto length = static_cast<uint32_t>(bytes.size());
  uint32_t state = (0xdeadbeef * length) ^ length;
  while (bytes.size() >= 4) {
    const uint32_t word = TakeWord(bytes) * kFactor;
    state = (state * kFactor) ^ ((word ^ (word >> 24)) * kFactor);
  }
  if (!bytes.empty()) state = (state ^ TakeWord(bytes)) * kFactor;
  state = (state ^ (state >> 13)) * kFactor;
  return state ^ (state >> 15);
}

uint32_t OneAtATime(std::string_view bytes) {
  uint32_t state = 0;
  for (const char byte : bytes) {
    state = (state + SignExtended(byte)) * 0x401;
    state ^= state >> 6;
  }
  state *= 9;
  return (state ^ (state >> 11)) * 0x8001;
}

}  // namespace

uint64_t Hash(KeyHash hash, std::string_view bytes) {
  switch (hash) {
    case KeyHash::kXxh3: break;
    case KeyHash::kCrc16: return Crc16(bytes);
    case KeyHash::kCrc32: return (Crc32(bytes) >> 16) & 0x7fff;
    case KeyHash::kCrc32a: return Crc32(bytes);
    case KeyHash::kFnv1Of32: return Fnv1(kFnv32, bytes);
    case KeyHash::kFnv1Of64: return Fnv1(kFnv64, bytes);
    case KeyHash::kFnv1aOf32: return Fnv1a(kFnv32, bytes);
    case KeyHash::kFnv1aOf64: return Fnv1a(kFnv64, bytes);
    case KeyHash::kHsieh: return Hsieh(bytes);
    case KeyHash::kJenkins: return Jenkins(bytes);
    case KeyHash::kMd5: return Md5Words(bytes)[0];
    case KeyHash::kMurmur: return Murmur(bytes);
    case KeyHash::kOneAtATime: return OneAtATime(bytes);
  }
  return Hash(bytes);
}

std::array<uint32_t, 4> Md5Words(std::string_view bytes) {
  MD5_CTX context;
  MD5Init(&context);
  MD5Update(&context, reinterpret_cast<const uint8_t*>(bytes.data()), bytes.size());
  std::array<uint8_t, MD5_DIGEST_LENGTH> digest{};
  MD5Final(digest.data(), &context);
  std::string_view rest(reinterpret_cast<const char*>(digest.data()), digest.size());
  std::array<uint32_t, 4> words{};
  for (uint32_t& word : words) word = TakeWord(rest);
  return words;
}

}  // namespace carpool
