// Runs an application's fetches, some of which depend on others' results, in the fewest round
// trips.
//
//   FetchPlan plan;
//   plan.Fetch("profile:7", [&](FetchPlan::Value profile) {
//     plan.FetchAll(FriendKeys(profile), [&](std::span<const FetchPlan::Value> friends) { ... });
//   });
//   plan.Run([&](std::span<const std::string> keys) { return client.GetMany(keys); });
//
// Each round is one batch of every key that can be asked for by then. No key is asked for twice: a
// fetch of one that is known goes on at once, and so costs its dependants no round.
#pragma once

#include <deque>
#include <functional>
#include <map>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace carpool {

class FetchPlan {
 public:
  // Null for a miss. The view lasts as long as the plan.
  using Value = std::optional<std::string_view>;
  using Found = std::map<std::string, std::string, std::less<>>;

  // `then` may declare more fetches. It is called from NextBatch(), never from here.
  void Fetch(std::string key, std::function<void(Value)> then);
  // `then` gets the values in the order of the keys.
  void FetchAll(std::vector<std::string> keys, std::function<void(std::span<const Value>)> then);

  // Runs every round through a blocking multi-get, which returns the hits. Returns the rounds.
  int Run(const std::function<Found(std::span<const std::string>)>& get_many);

  // For a caller with its own event loop. Ends the last round, in which keys that were not supplied
  // missed, and returns the keys of the next. With none, the plan is done.
  std::span<const std::string> NextBatch();
  // Ignores a key that is not in the batch.
  void Supply(std::string_view key, std::string_view value);

 private:
  struct Entry {
    int round = 0;  // that asks for it
    std::optional<std::string> value;
  };
  struct Dependant {
    std::vector<const Entry*> inputs;
    std::function<void(std::span<const Value>)> then;
  };

  std::map<std::string, Entry, std::less<>> entries_;
  std::vector<std::string> batch_;
  std::vector<std::string> unasked_;
  std::deque<Dependant> ready_;    // once the round in flight has ended
  std::deque<Dependant> blocked_;  // until the round after it
  int round_ = 0;
};

}  // namespace carpool
