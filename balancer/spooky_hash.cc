#include "balancer/spooky_hash.h"

#include <array>
#include <bit>

namespace carpool {
namespace {

constexpr uint64_t kSpookyFiller = 0xdeadbeefdeadbeef;

// Little-endian, and padded with zeros.
uint64_t TakePadded(std::string_view& bytes) {
  uint64_t word = 0;
  bytes.remove_prefix(bytes.copy(reinterpret_cast<char*>(&word), sizeof word));
  return word;
}

uint64_t SpookyShort(std::string_view bytes, uint64_t seed) {
  constexpr std::array kMixTurns = {50, 52, 30, 41, 54, 48, 38, 37, 62, 34, 5, 36};
  constexpr std::array kEndTurns = {15, 52, 26, 51, 28, 9, 47, 54, 32, 25, 63};
  std::array<uint64_t, 4> state = {seed, seed, kSpookyFiller, kSpookyFiller};
  const auto at = [&](size_t i) -> uint64_t& { return state[i % state.size()]; };
  const uint64_t length = bytes.size();
  while (bytes.size() >= 16) {
    for (const size_t i : {2, 3}) at(i) += TakePadded(bytes);
    for (size_t i = 0; i < kMixTurns.size(); ++i) {
      at(i + 2) = std::rotl(at(i + 2), kMixTurns[i]) + at(i + 3);
      at(i) ^= at(i + 2);
    }
    if (bytes.size() < 16) break;
    for (const size_t i : {0, 1}) at(i) += TakePadded(bytes);
  }
  at(3) += length << 56;
  const bool has_tail = !bytes.empty();
  for (const size_t i : {2, 3}) at(i) += has_tail ? TakePadded(bytes) : kSpookyFiller;
  for (size_t i = 0; i < kEndTurns.size(); ++i) {
    at(i + 3) ^= at(i + 2);
    at(i + 2) = std::rotl(at(i + 2), kEndTurns[i]);
    at(i + 3) += at(i + 2);
  }
  return at(0);
}

uint64_t SpookyLong(std::string_view bytes, uint64_t seed) {
  constexpr std::array kMixTurns = {11, 32, 43, 31, 17, 28, 39, 57, 55, 54, 22, 46};
  constexpr std::array kEndTurns = {44, 15, 34, 21, 38, 33, 10, 13, 38, 53, 42, 54};
  std::array<uint64_t, 12> state{};
  const auto at = [&](size_t i) -> uint64_t& { return state[i % state.size()]; };
  for (size_t i = 0; i < state.size(); ++i) at(i) = i % 3 == 2 ? kSpookyFiller : seed;
  while (bytes.size() >= sizeof state) {
    for (size_t i = 0; i < state.size(); ++i) {
      at(i) += TakePadded(bytes);
      at(i + 2) ^= at(i + 10);
      at(i + 11) = (at(i + 11) ^ at(i)) + at(i + 1);
      at(i) = std::rotl(at(i), kMixTurns[i]);
    }
  }
  at(11) += uint64_t{bytes.size()} << 56;
  for (uint64_t& word : state) word += TakePadded(bytes);
  for (size_t i = 0; i < 3 * state.size(); ++i) {
    at(i + 11) += at(i + 1);
    at(i + 2) ^= at(i + 11);
    at(i + 1) = std::rotl(at(i + 1), kEndTurns[i % state.size()]);
  }
  return at(0);
}

}  // namespace

uint32_t SpookyHash32(std::string_view bytes, uint32_t seed) {
  return bytes.size() < 192 ? SpookyShort(bytes, seed) : SpookyLong(bytes, seed);
}

}  // namespace carpool
