// The history that a simulation's clients share, and the values that stand for its writes.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "tests/history/history.h"

namespace carpool::simulation {

class HistoryRecorder {
 public:
  explicit HistoryRecorder(uint32_t keys) : by_key_(keys) {}

  uint32_t keys() const { return by_key_.size(); }
  static std::string KeyName(uint32_t key) {
    return (key % 4 == 3 ? "other:" : "k") + std::to_string(key);
  }
  // These keys hold numbers and take incr. The others take append.
  static bool IsCounter(uint32_t key) { return key % 3 == 0; }
  // A key may have only so many events, and so many increments.
  bool HasRoom(uint32_t key, size_t events) const {
    return by_key_[key].events + events <= kMaxEvents;
  }
  bool MayIncrement(uint32_t key) const { return by_key_[key].increments.size() < kMaxIncrements; }

  // Returns its number.
  uint32_t Record(history::Event event);
  history::Event& operator[](uint32_t number) { return events_[number - 1]; }
  const std::vector<history::Event>& events() const { return events_; }

  // What the write with this number sends: a value, or a delta.
  std::string Payload(uint32_t number) const;
  // The writes that made a value. Empty if it is garbage.
  history::Value Decode(uint32_t key, std::string_view bytes) const;

 private:
  static constexpr size_t kMaxEvents = 120;
  // A number is its store's, above a base-4 digit for each increment.
  static constexpr size_t kMaxIncrements = 22;

  struct Key {
    size_t events = 0;
    std::vector<uint32_t> increments;
  };

  std::vector<history::Event> events_;
  std::vector<Key> by_key_;
};

}  // namespace carpool::simulation
