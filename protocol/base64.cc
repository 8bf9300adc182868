#include "protocol/base64.h"

#include <algorithm>
#include <cstdint>

namespace carpool {
namespace {

// Padding comes last, where its six low bits read as zero.
constexpr std::string_view kAlphabet =
    "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/=";

bool InAlphabet(char byte) { return kAlphabet.find(byte) != std::string_view::npos; }

}  // namespace

void EncodeBase64(std::string_view bytes, Line& line) {
  for (size_t at = 0; at < bytes.size(); at += 3) {
    const std::string_view group = bytes.substr(at, 3);
    uint32_t bits = 0;
    for (size_t i = 0; i < 3; ++i) {
      bits = bits << 8 | (i < group.size() ? static_cast<uint8_t>(group[i]) : 0);
    }
    for (size_t i = 0; i < 4; ++i) {
      line << (i <= group.size() ? kAlphabet[(bits >> (18 - 6 * i)) & 63] : '=');
    }
  }
}

std::string_view DecodeBase64(std::string_view text, std::span<char> out) {
  if (std::ranges::count_if(text, InAlphabet) % 4 != 0) return {};
  size_t size = 0;
  size_t digits = 0;
  size_t padding = 0;
  uint32_t bits = 0;
  for (const char byte : text) {
    if (!InAlphabet(byte)) continue;
    bits = bits << 6 | (kAlphabet.find(byte) & 63);
    if (byte == '=') ++padding;
    if (++digits % 4 != 0) continue;
    for (const int shift : {16, 8, 0}) out[size++] = static_cast<char>(bits >> shift);
    if (padding > 0) break;
  }
  return padding > 2 ? std::string_view() : std::string_view(out.data(), size - padding);
}

}  // namespace carpool
