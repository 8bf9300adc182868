#include "proxy/runtime/loop.h"

#include <algorithm>

namespace carpool {
namespace {

// A timer that is this late shows that the thread itself was held up.
constexpr Duration kLateness = std::chrono::milliseconds(20);
constexpr Duration kLongestGrace = std::chrono::milliseconds(250);

}  // namespace

void Timer::ArmAt(Instant when) {
  Cancel();
  armed_ = true;
  if (spare_.empty()) {
    place_ = loop_.timers_.emplace(when, this);
  } else {
    spare_.key() = when;
    place_ = loop_.timers_.insert(std::exchange(spare_, {}));
  }
}

void Timer::ArmAfter(Duration delay) { ArmAt(loop_.now() + delay); }

void Timer::Cancel() {
  if (std::exchange(armed_, false)) spare_ = loop_.timers_.extract(place_);
}

Task::Task(Loop& loop, Phase phase) : queue_(loop.tasks_[static_cast<size_t>(phase)]) {}

Task::~Task() {
  if (scheduled_) std::ranges::replace(queue_, this, nullptr);
}

void Loop::Wait(int completions, Duration limit) {
  Instant deadline =
      timers_.empty() ? Instant::max() : std::max(timers_.begin()->first, grace_end_);
  if (has_tasks()) limit = {};
  if (limit < deadline - now_) deadline = now_ + limit;
  engine_.Wait(completions, deadline);
  now_ = engine_.Now();
}

int Loop::Run() {
  // Completions come first: a reply that has arrived must not be taken for a timeout.
  const int completions = engine_.Dispatch();
  while (!timers_.empty() && timers_.begin()->first <= now_ && !InGrace()) {
    Timer& timer = *timers_.begin()->second;
    timer.Cancel();
    timer.fire_();
  }
  RunTasks();
  return completions;
}

// After a stall, requests may not even have left. Their servers get time to answer, once.
bool Loop::InGrace() {
  const Instant due = timers_.begin()->first;
  if (due > grace_end_ && now_ - due > kLateness) {
    grace_end_ = now_ + std::min(now_ - due, kLongestGrace);
  }
  return now_ < grace_end_;
}

void Loop::RunTasks() {
  while (has_tasks()) {
    std::vector<Task*>& queue = tasks_[tasks_[0].empty() ? 1 : 0];
    for (size_t next = 0; next < queue.size();) {  // the queue grows meanwhile
      Task* task = std::exchange(queue[next++], nullptr);
      if (task == nullptr) continue;
      task->scheduled_ = false;
      task->Run();
    }
    queue.clear();
  }
}

}  // namespace carpool
