#include "tests/simulation/history_recorder.h"

#include <algorithm>

#include "protocol/tokens.h"

namespace carpool::simulation {
namespace {

// Some values are large enough to be shared between buffers, and to outgrow a datagram.
std::string TextOf(uint32_t number) {
  const size_t padding = number % 16 == 0 ? 3000 + number % 7 * 1500 : number % 5;
  return std::to_string(number) + std::string(padding, static_cast<char>('a' + number % 26)) +
         "\r\n";
}

}  // namespace

uint32_t HistoryRecorder::Record(history::Event event) {
  event.number = events_.size() + 1;
  ++by_key_[event.key].events;
  if (event.verb == history::Verb::kIncr) by_key_[event.key].increments.push_back(event.number);
  return events_.emplace_back(std::move(event)).number;
}

std::string HistoryRecorder::Payload(uint32_t number) const {
  const history::Event& event = events_[number - 1];
  if (!IsCounter(event.key)) return TextOf(number);
  const std::vector<uint32_t>& increments = by_key_[event.key].increments;
  const size_t place = std::ranges::find(increments, number) - increments.begin();
  return std::to_string(event.stores() ? uint64_t{number} << 2 * kMaxIncrements
                                       : uint64_t{1} << 2 * place);
}

history::Value HistoryRecorder::Decode(uint32_t key, std::string_view bytes) const {
  history::Value writes;
  if (IsCounter(key)) {
    uint64_t number = 0;
    if (!ParseExact(bytes, number)) return {};
    writes.push_back(number >> 2 * kMaxIncrements);
    for (const uint32_t increment : by_key_[key].increments) {
      writes.insert(writes.end(), number % 4, increment);
      number /= 4;
    }
    return writes;
  }
  while (!bytes.empty()) {
    uint32_t number = 0;
    std::from_chars(bytes.begin(), bytes.end(), number);
    const std::string text = TextOf(number);
    if (!bytes.starts_with(text)) return {};
    bytes.remove_prefix(text.size());
    writes.push_back(number);
  }
  return writes;
}

}  // namespace carpool::simulation
