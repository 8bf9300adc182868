#include "batching/fetch_plan.h"

#include <utility>

namespace carpool {

void FetchPlan::Fetch(std::string key, std::function<void(Value)> then) {
  FetchAll({std::move(key)},
           [then = std::move(then)](std::span<const Value> values) { then(values[0]); });
}

void FetchPlan::FetchAll(std::vector<std::string> keys,
                         std::function<void(std::span<const Value>)> then) {
  Dependant dependant{.then = std::move(then)};
  bool needs_next_round = false;
  for (std::string& key : keys) {
    const auto [entry, added] = entries_.try_emplace(key, Entry{.round = round_ + 1});
    if (added) unasked_.push_back(std::move(key));
    needs_next_round |= entry->second.round > round_;
    dependant.inputs.push_back(&entry->second);
  }
  (needs_next_round ? blocked_ : ready_).push_back(std::move(dependant));
}

int FetchPlan::Run(const std::function<Found(std::span<const std::string>)>& get_many) {
  int rounds = 0;
  for (auto keys = NextBatch(); !keys.empty(); keys = NextBatch(), ++rounds) {
    for (const auto& [key, value] : get_many(keys)) Supply(key, value);
  }
  return rounds;
}

std::span<const std::string> FetchPlan::NextBatch() {
  // A queue and not recursion, so that a long chain of known keys needs no stack.
  std::vector<Value> values;
  while (!ready_.empty()) {
    const Dependant dependant = std::move(ready_.front());
    ready_.pop_front();
    values.clear();
    for (const Entry* input : dependant.inputs) values.emplace_back(input->value);
    dependant.then(values);
  }
  ++round_;
  ready_.swap(blocked_);
  batch_ = std::exchange(unasked_, {});
  return batch_;
}

void FetchPlan::Supply(std::string_view key, std::string_view value) {
  const auto entry = entries_.find(key);
  if (entry != entries_.end() && entry->second.round == round_) entry->second.value = value;
}

}  // namespace carpool
