#include "balancer/ch3.h"

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <cstring>
#include <string>

#include "balancer/key_hash.h"
#include "balancer/spooky_hash.h"

namespace carpool {
namespace {

constexpr size_t kCh3Attempts = 32;
constexpr size_t kCh3Stride = 23;  // the bits of the largest position

// With Ch3's seed.
uint64_t MurmurHash64A(std::string_view bytes) {
  constexpr uint64_t kFactor = 0xc6a4a7935bd1e995;
  const auto fold = [](uint64_t word) { return word ^ (word >> 47); };
  uint64_t hash = 4193360111 ^ (bytes.size() * kFactor);
  uint64_t word = 0;
  for (; bytes.size() >= sizeof word; bytes.remove_prefix(sizeof word)) {
    std::memcpy(&word, bytes.data(), sizeof word);
    hash = (hash ^ (fold(word * kFactor) * kFactor)) * kFactor;
  }
  for (size_t i = 0; i < bytes.size(); ++i)
    hash ^= uint64_t{static_cast<uint8_t>(bytes[i])} << 8 * i;
  if (!bytes.empty()) hash *= kFactor;
  return fold(fold(hash) * kFactor);
}

// A key's endless stream of bits. Most keys need only its first word.
class KeyBits {
 public:
  explicit KeyBits(std::string_view key) { words_[0] = MurmurHash64A(key); }

  size_t operator[](size_t bit) {
    for (; known_ <= bit / 64; ++known_) {
      words_[known_] =
          MurmurHash64A({reinterpret_cast<const char*>(&words_[known_ - 1]), sizeof(uint64_t)});
    }
    return (words_[bit / 64] >> bit % 64) & 1;
  }

 private:
  std::array<uint64_t, kCh3Attempts * kCh3Stride * kCh3Stride / 64 + 2> words_;
  size_t known_ = 1;
};

}  // namespace

size_t Ch3(std::string_view key, size_t servers) {
  if (servers == 1) return 0;
  KeyBits bits(key);
  size_t width = std::bit_width(servers - 1);
  size_t at = width;
  for (size_t attempt = 0; attempt < kCh3Attempts; ++attempt) {
    for (; bits[at] == 0; at = width) {
      if (--width == 0) return 0;
    }
    size_t position = 1;
    for (size_t i = 1; i < width; ++i) position = 2 * position + bits[at + kCh3Stride * i];
    if (position < servers) return position;
    at += kCh3Stride * width;
  }
  return 0;
}

size_t WeightedCh3(std::string_view key, std::span<const double> weights) {
  std::string varied;
  std::string_view tried = key;
  for (size_t attempt = 0;; ++attempt) {
    const size_t position = Ch3(tried, weights.size());
    if (SpookyHash32(tried, 0xface2014) < static_cast<uint64_t>(weights[position] * UINT32_MAX) ||
        attempt + 1 == kCh3Attempts)
      return position;
    const std::string digits = std::to_string(attempt);
    tried = varied.assign(key).append(digits.rbegin(), digits.rend());
  }
}

size_t Crc32Position(std::string_view key, size_t servers) {
  return (Hash(KeyHash::kCrc32a, key) & 0x7fffffff) % servers;
}

}  // namespace carpool
