// What a load asks for: its shape, its keys and the one right value of each key.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace carpool {

struct Workload {
  std::string_view name;
  int connections = 1;
  int depth = 1;  // requests in flight on each connection
  int keys_per_get = 1;
  size_t value_bytes = 100;
  double zipf = 0;  // the exponent; 0 is uniform
  double set_percent = 0;
  uint32_t keys = 100'000;
  uint32_t first_key = 0;
  int friends = 0;                  // with any, a request is a page of three rounds
  bool meta = false;                // each key is asked for with `mg`
  int requests_per_connection = 0;  // after which it connects anew; 0 is never
};

inline constexpr auto kWorkloads = std::to_array<Workload>({
    {.name = "idle"},
    {.name = "fanin", .connections = 256},
    {.name = "pipe", .connections = 32, .depth = 32},
    {.name = "multi", .connections = 64, .keys_per_get = 24, .zipf = 0.99},
    {.name = "hot", .connections = 64, .depth = 16, .zipf = 1.2},
    {.name = "mixed",
     .connections = 64,
     .depth = 8,
     .value_bytes = 400,
     .zipf = 0.99,
     .set_percent = 10},
    {.name = "big", .connections = 16, .depth = 2, .value_bytes = 100'000, .keys = 2'000},
    {.name = "few", .connections = 10},
    {.name = "some", .connections = 32},
    {.name = "lan", .connections = 48, .zipf = 0.99, .set_percent = 5},
    {.name = "wide", .connections = 4, .keys_per_get = 500},
    {.name = "deep", .connections = 2, .depth = 500, .set_percent = 25},
    {.name = "region", .connections = 256, .keys_per_get = 50},
    {.name = "short", .connections = 32, .keys_per_get = 5, .requests_per_connection = 4},
    {.name = "meta", .connections = 32, .depth = 32, .meta = true},
    {.name = "page", .connections = 64, .zipf = 0.99, .friends = 20},
});

class Dataset {
 public:
  using Key = std::array<char, 23>;

  Dataset(const Workload& workload, uint64_t seed);

  static Key KeyName(uint32_t index);
  // A window on one random string, so that checking costs one comparison and little cache.
  std::string_view Value(uint32_t index) const {
    return std::string_view(noise_).substr(index - first_key_, value_bytes_);
  }

  uint32_t DrawKey();
  bool DrawSet() { return set_fraction_ > 0 && Fraction(Draw()) < set_fraction_; }

 private:
  // An entry of Walker's alias table, which draws from any distribution in constant time.
  struct Column {
    float own_share;
    uint32_t alias;
  };

  uint64_t Draw();
  static double Fraction(uint64_t bits) { return static_cast<uint32_t>(bits) * 0x1p-32; }
  void BuildColumns(double exponent);

  uint32_t keys_;
  uint32_t first_key_;
  size_t value_bytes_;
  double set_fraction_;
  uint64_t seed_;
  uint64_t draws_ = 0;
  std::string noise_;
  std::vector<Column> columns_;  // none if uniform
};

}  // namespace carpool
