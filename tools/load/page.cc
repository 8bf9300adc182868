#include "tools/load/page.h"

#include "balancer/hash.h"
#include "protocol/tokens.h"

namespace carpool {
namespace {

constexpr int kPostsPerFriend = 3;

std::string NameOf(uint32_t index) {
  const Dataset::Key key = Dataset::KeyName(index);
  return {key.begin(), key.end()};
}

}  // namespace

Page::Page(const Workload& workload, uint32_t profile)
    : keys_(workload.keys), first_key_(workload.first_key) {
  plan_.Fetch(NameOf(profile), [this, friends = workload.friends](FetchPlan::Value own) {
    for (std::string& key : Links(own, friends)) {
      plan_.Fetch(std::move(key), [this](FetchPlan::Value theirs) {
        plan_.FetchAll(Links(theirs, kPostsPerFriend), [](auto /*posts*/) {});
      });
    }
  });
}

std::vector<uint32_t> Page::NextRound() {
  std::vector<uint32_t> round;
  for (const std::string_view key : plan_.NextBatch())
    ParseExact(key.substr(key.rfind(':') + 1), round.emplace_back());
  return round;
}

std::vector<std::string> Page::Links(FetchPlan::Value value, int count) const {
  std::vector<std::string> keys;
  const uint64_t seed = Hash(value.value_or("")) + count;
  for (int i = 0; value && i < count; ++i)
    keys.push_back(NameOf(first_key_ + CombineHashes(seed, i) % keys_));
  return keys;
}

}  // namespace carpool
