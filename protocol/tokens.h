// The words and numbers of a protocol line.
#pragma once

#include <charconv>
#include <concepts>
#include <cstdint>
#include <string_view>

namespace carpool {

inline void SkipSpaces(std::string_view& text) {
  while (text.starts_with(' ')) text.remove_prefix(1);
}

// Takes the next word off `text`, with the spaces round it. Empty at the end of the text.
inline std::string_view NextToken(std::string_view& text) {
  SkipSpaces(text);
  const std::string_view token = text.substr(0, text.find(' '));
  text.remove_prefix(token.size());
  SkipSpaces(text);
  return token;
}

// Reads a number that is all of `token`, as servers write them.
template <std::integral Number>
bool ParseExact(std::string_view token, Number& number) {
  const auto [end, error] = std::from_chars(token.begin(), token.end(), number);
  return error == std::errc() && end == token.end();
}

// Reads a number as memcached reads a client's: a sign and white space round it are allowed, and
// what fits 64 bits is cut down to `Number`.
template <std::integral Number>
bool ParseLenient(std::string_view token, Number& number) {
  const auto is_space = [](char byte) { return byte >= '\t' && byte <= '\r'; };
  while (!token.empty() && is_space(token.front())) token.remove_prefix(1);
  const bool has_minus = token.find('-') != std::string_view::npos;
  const bool negative = token.starts_with('-');
  if (negative || token.starts_with('+')) token.remove_prefix(1);

  uint64_t magnitude = 0;
  const auto [end, error] = std::from_chars(token.begin(), token.end(), magnitude);
  if (error != std::errc() || (end != token.end() && !is_space(*end))) return false;

  constexpr uint64_t kSignBit = uint64_t{1} << 63;
  const uint64_t bits = negative ? -magnitude : magnitude;
  if constexpr (std::signed_integral<Number>) {
    if (magnitude > (negative ? kSignBit : kSignBit - 1)) return false;
  } else if (has_minus && bits >= kSignBit) {
    return false;
  }
  number = static_cast<Number>(bits);
  return true;
}

}  // namespace carpool
