#include "proxy/control/late_writes.h"

#include <algorithm>

#include "balancer/hash.h"
#include "protocol/tokens.h"
#include "proxy/core/marks.h"

namespace carpool {

void LateWrites::Add(const std::string& key, std::string mark, Instant sent_at) {
  writes_.emplace(key, Write{std::move(mark), sent_at});
}

std::string LateWrites::Describe(const std::string& key) const {
  // Each further write stores all the marks again.
  constexpr size_t kMaxBytes = 4096;
  std::string marks;
  Instant first = loop_.now();
  for (auto it = writes_.lower_bound(key); it != writes_.end() && it->first == key; ++it) {
    if (it->second.mark.empty() || marks.size() > kMaxBytes) return "";
    marks.append(" ").append(it->second.mark);
    first = std::min(first, it->second.sent_at);
  }
  const auto age = std::chrono::ceil<std::chrono::seconds>(loop_.now() - first);
  return std::to_string(loop_.engine().UnixSeconds() - age.count()) + marks;
}

void LateWrites::Restore(const std::string& key, std::string_view description, bool unwatched) {
  int64_t sent_unix = 0;
  if (!ParseExact(NextToken(description), sent_unix)) return Add(key, "", loop_.now());
  const std::chrono::seconds age(std::max<int64_t>(0, loop_.engine().UnixSeconds() - sent_unix));
  const bool expired = unwatched && age + kLongestDoubt >= std::chrono::seconds(kMarkSeconds);
  for (std::string_view mark; !(mark = NextToken(description)).empty();) {
    const auto [first, end] = writes_.equal_range(key);
    if (std::none_of(first, end, [&](const auto& it) { return it.second.mark == mark; }))
      Add(key, std::string(expired ? "" : mark), loop_.now() - age);
  }
}

void LateWrites::AppendChecks(const std::vector<std::string>& others,
                              std::vector<Request>& requests) {
  first_check_ = requests.size();
  checked_writes_.clear();
  checked_refills_.clear();
  // No sooner, or two replicas that both doubt a key would owe each other deletes without end.
  for (const std::string& key : owed_.DoubtsThatBatchEnds()) {
    const auto [first, end] = writes_.equal_range(key);
    checked_writes_.insert(checked_writes_.end(), first, end);
  }
  if (checked_writes_.empty()) return;
  for (const std::string& other : others)
    checked_refills_.emplace_back(other, RefilledKey(Hash(other)));
  for (const auto& [key, write] : checked_writes_)
    requests.push_back({.command = Command::kDelete, .key = write.mark.empty() ? key : write.mark});
  for (const auto& [server, mark] : checked_refills_) requests.push_back(RefillMarks::Look(mark));
}

LateWrites::Copies LateWrites::ReadChecks(const ControlConnection::Result& result) const {
  Copies copies;
  size_t place = first_check_;
  for (const auto& [key, write] : checked_writes_) {
    if (result.succeeded.contains(place++) || write.mark.empty()) copies.keys.push_back(key);
  }
  for (const auto& [server, mark] : checked_refills_) {
    const auto found = result.succeeded.find(place++);
    if (found == result.succeeded.end()) continue;
    for (const auto& [key, write] : checked_writes_) {
      if (refill_marks_.IsAnothersSince(found->second, write.sent_at))
        copies.refilled.emplace_back(server, key);
    }
  }
  return copies;
}

void LateWrites::ForgetEnded() {
  std::erase_if(writes_, [this](const auto& it) { return !owed_.in_doubt(it.first); });
}

}  // namespace carpool
