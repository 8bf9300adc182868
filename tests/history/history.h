// What clients saw: for each command on each key, when it was sent and answered, and with what.
//
// Every write has a number of its own. A value is the list of the numbers of the store that made it
// and of the appends or increments since, so a read tells exactly which writes it saw, and how
// often.
#pragma once

#include <cstdint>
#include <limits>
#include <optional>
#include <string>
#include <vector>

namespace carpool::history {

using Time = int64_t;  // nanoseconds
inline constexpr Time kNever = std::numeric_limits<Time>::max();

using Value = std::vector<uint32_t>;

enum class Verb : uint8_t { kGet, kSet, kAdd, kReplace, kCas, kAppend, kIncr, kTouch, kDelete };

enum class Result : uint8_t {
  kOk,
  kAbsent,   // a miss, NOT_FOUND, or NOT_STORED for want of the key
  kRefused,  // EXISTS, or any other NOT_STORED
  kError,
  kUnanswered,
};

struct Event {
  bool answered() const { return result != Result::kUnanswered; }
  bool certain() const { return result < Result::kError; }
  bool stores() const { return verb >= Verb::kSet && verb <= Verb::kCas; }
  bool extends() const { return verb == Verb::kAppend || verb == Verb::kIncr; }

  uint32_t number = 0;  // rises in the order sent
  uint32_t key = 0;
  uint32_t proxy = 0;
  uint32_t connection = 0;
  Verb verb = Verb::kGet;
  Result result = Result::kUnanswered;
  Time sent = 0;
  Time done = kNever;
  // For a set or add that may be a fill, when its connection missed the key. 0 if that is unsure.
  Time missed = kNever;
  Value value;  // that a get found, an incr gave, or a cas expects
};

// Whether `first` must take effect before `second`: it was answered before that was sent, or it was
// sent first on the same connection.
bool Precedes(const Event& first, const Event& second);

// One line: NUMBER KEY PROXY CONNECTION VERB RESULT SENT DONE MISSED VALUE..., with -1 for never.
std::string Spell(const Event& event);
std::optional<Event> ReadEvent(const std::string& line);

}  // namespace carpool::history
