// Checks the history on standard input, in the form of history.h, of one proxy in a storm.
//   check-history [several_homes] <history
#include <iostream>

#include "tests/history/checker.h"

int main(int argc, char** /*argv*/) {
  namespace history = carpool::history;
  std::vector<history::Event> events;
  for (std::string line; std::getline(std::cin, line);) {
    const std::optional<history::Event> event = history::ReadEvent(line);
    if (!event) {
      std::cerr << "not an event: " << line << '\n';
      return 2;
    }
    events.push_back(*event);
  }
  constexpr history::Time kMinute = 60'000'000'000;
  const auto breach = history::Check(
      events, {.several_homes = argc > 1, .storm_begins = 0, .longest_wait = kMinute});
  std::cout << breach.value_or(std::to_string(events.size()) + " events keep every promise")
            << '\n';
  return breach ? 1 : 0;
}
