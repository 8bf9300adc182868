#include "tests/history/history.h"

#include <algorithm>
#include <array>
#include <sstream>
#include <string_view>

namespace carpool::history {
namespace {

constexpr auto kVerbs = std::to_array<std::string_view>(
    {"get", "set", "add", "replace", "cas", "append", "incr", "touch", "delete"});
constexpr auto kResults =
    std::to_array<std::string_view>({"ok", "absent", "refused", "error", "unanswered"});

}  // namespace

bool Precedes(const Event& first, const Event& second) {
  if (!first.answered()) return false;
  if (first.done < second.sent) return true;
  // A retry may reorder two reads.
  return first.connection == second.connection && first.number < second.number &&
         (first.verb != Verb::kGet || second.verb != Verb::kGet);
}

std::string Spell(const Event& event) {
  std::ostringstream line;
  line << event.number << ' ' << event.key << ' ' << event.proxy << ' ' << event.connection << ' '
       << kVerbs[static_cast<size_t>(event.verb)] << ' '
       << kResults[static_cast<size_t>(event.result)];
  for (const Time time : {event.sent, event.done, event.missed})
    line << ' ' << (time == kNever ? -1 : time);
  for (const uint32_t write : event.value) line << ' ' << write;
  return line.str();
}

std::optional<Event> ReadEvent(const std::string& line) {
  std::istringstream words(line);
  Event event;
  std::string verb;
  std::string result;
  words >> event.number >> event.key >> event.proxy >> event.connection >> verb >> result;
  for (Time* time : {&event.sent, &event.done, &event.missed}) {
    if (words >> *time && *time == -1) *time = kNever;
  }
  const auto* const known_verb = std::ranges::find(kVerbs, verb);
  const auto* const known_result = std::ranges::find(kResults, result);
  if (!words || known_verb == kVerbs.end() || known_result == kResults.end()) return {};
  event.verb = static_cast<Verb>(known_verb - kVerbs.begin());
  event.result = static_cast<Result>(known_result - kResults.begin());
  for (uint32_t write = 0; words >> write;) event.value.push_back(write);
  return event;
}

}  // namespace carpool::history
