// The hash functions by which a pool may place its keys: carpool's own, and those of twemproxy.
//
// twemproxy's often differ from the published functions of the same names. These give its results,
// as on x86, where a byte above 127 is negative.
#pragma once

#include <array>
#include <cstdint>
#include <string_view>

namespace carpool {

enum class KeyHash : uint8_t {
  kXxh3,  // Hash(), the only one of 64 bits
  kCrc16,
  kCrc32,
  kCrc32a,
  kFnv1Of32,
  kFnv1Of64,
  kFnv1aOf32,
  kFnv1aOf64,
  kHsieh,
  kJenkins,
  kMd5,
  kMurmur,
  kOneAtATime,
};

inline constexpr auto kKeyHashNames = std::to_array<std::string_view>(
    {"xxh3", "crc16", "crc32", "crc32a", "fnv1_32", "fnv1_64", "fnv1a_32", "fnv1a_64", "hsieh",
     "jenkins", "md5", "murmur", "one_at_a_time"});

constexpr std::string_view Name(KeyHash hash) { return kKeyHashNames[static_cast<size_t>(hash)]; }

uint64_t Hash(KeyHash hash, std::string_view bytes);

// The MD5 digest, as little-endian words.
std::array<uint32_t, 4> Md5Words(std::string_view bytes);

}  // namespace carpool
