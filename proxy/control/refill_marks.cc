#include "proxy/control/refill_marks.h"

#include <utility>

#include "balancer/hash.h"
#include "proxy/core/marks.h"

namespace carpool {
namespace {

// A mark's age is read from its TTL, which moves in steps of this.
constexpr Duration kClockTick = std::chrono::seconds(1);

}  // namespace

RefillMarks::RefillMarks(Loop& loop, const Topology::Server& source, uint32_t proxy_id)
    : loop_(loop),
      source_(source),
      proxy_id_(proxy_id),
      connection_(loop, [this](const ControlConnection::Result& result) { OnResult(result); }) {}

void RefillMarks::Leave(const std::string& target) {
  if (loop_.now() < renew_at_[target]) return;
  renew_at_[target] = loop_.now() + kClockTick;
  unmarked_.insert(target);
  LeaveNext();
}

void RefillMarks::LeaveNext() {
  if (connection_.busy() || unmarked_.empty()) return;
  targets_.assign(unmarked_.begin(), unmarked_.end());
  unmarked_.clear();
  Begin({.command = Command::kSet, .flags = proxy_id_, .ttl = kLongMarkSeconds});
}

void RefillMarks::Dismiss() { since_ = loop_.now() + 3 * kClockTick; }

void RefillMarks::Check(std::vector<std::string> targets,
                        std::function<void(const std::string&)> on_checked) {
  Forget();
  if (targets.empty()) return on_checked("");
  targets_ = std::move(targets);
  on_checked_ = std::move(on_checked);
  Begin(Look({}));
}

void RefillMarks::Forget() {
  connection_.HangUp();
  on_checked_ = nullptr;
  refilled_.clear();
}

bool RefillMarks::IsAnothersSince(const Outcome& mark, Instant since) const {
  const Instant left_at = loop_.now() - std::chrono::seconds(kLongMarkSeconds - mark.ttl);
  // Copies go on until the mark is renewed.
  return mark.flags != proxy_id_ && left_at + 2 * kClockTick >= since;
}

void RefillMarks::Begin(const Request& request) {
  keys_.clear();
  for (const std::string& target : targets_) keys_.push_back(RefilledKey(Hash(target)));
  std::vector<Request> requests(keys_.size(), request);
  for (size_t i = 0; i < keys_.size(); ++i) requests[i].key = keys_[i];
  connection_.Begin(source_, std::move(requests));
}

void RefillMarks::OnResult(const ControlConnection::Result& result) {
  connection_.HangUp();
  if (on_checked_ == nullptr) return LeaveNext();
  for (const auto& [place, mark] : result.succeeded) {
    if (IsAnothersSince(mark, since_)) refilled_.push_back(targets_[place]);
  }
  std::exchange(on_checked_, nullptr)(result.error);
}

}  // namespace carpool
