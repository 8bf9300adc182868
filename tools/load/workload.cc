#include "tools/load/workload.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "balancer/hash.h"

namespace carpool {

Dataset::Dataset(const Workload& workload, uint64_t seed)
    : keys_(workload.keys),
      first_key_(workload.first_key),
      value_bytes_(workload.value_bytes),
      set_fraction_(workload.set_percent / 100),
      seed_(CombineHashes(seed, 0)),
      noise_(keys_ + value_bytes_, '\0') {
  // Not from the seed: one run reads what another stored.
  for (size_t i = 0; i < noise_.size(); ++i) noise_[i] = static_cast<char>(CombineHashes(1, i));
  if (workload.zipf > 0) BuildColumns(workload.zipf);
}

Dataset::Key Dataset::KeyName(uint32_t index) {
  Key key;
  std::ranges::copy(std::string_view("carpool:load:0000000000"), key.begin());
  for (size_t at = key.size(); index > 0; index /= 10)
    key[--at] = static_cast<char>('0' + index % 10);
  return key;
}

uint64_t Dataset::Draw() { return CombineHashes(seed_, ++draws_); }

uint32_t Dataset::DrawKey() {
  const uint64_t bits = Draw();
  const auto index = static_cast<uint32_t>((bits >> 32) * keys_ >> 32);
  if (columns_.empty() || Fraction(bits) < columns_[index].own_share) return first_key_ + index;
  return first_key_ + columns_[index].alias;
}

void Dataset::BuildColumns(double exponent) {
  std::vector<double> mass(keys_);
  for (uint32_t i = 0; i < keys_; ++i) mass[i] = std::pow(i + 1, -exponent);
  const double scale = keys_ / std::reduce(mass.begin(), mass.end());
  std::vector<uint32_t> light;
  std::vector<uint32_t> heavy;
  for (uint32_t i = 0; i < keys_; ++i) {
    mass[i] *= scale;
    (mass[i] < 1 ? light : heavy).push_back(i);
    columns_.push_back({1, i});
  }
  while (!light.empty() && !heavy.empty()) {
    const uint32_t taker = light.back();
    const uint32_t giver = heavy.back();
    light.pop_back();
    columns_[taker] = {static_cast<float>(mass[taker]), giver};
    mass[giver] -= 1 - mass[taker];
    if (mass[giver] >= 1) continue;
    heavy.pop_back();
    light.push_back(giver);
  }
}

}  // namespace carpool
