#include "proxy/io/loop.h"

#include <algorithm>

namespace carpool {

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
  Instant deadline = timers_.empty() ? Instant::max() : timers_.begin()->first;
  if (has_tasks()) limit = {};
  if (limit < deadline - now_) deadline = now_ + limit;
  engine_.Wait(completions, deadline);
  now_ = engine_.Now();
}

int Loop::Run() {
  // Completions come first: a reply that has arrived must not be taken for a timeout.
  const int completions = engine_.Dispatch();
  while (!timers_.empty() && timers_.begin()->first <= now_) {
    Timer& timer = *timers_.begin()->second;
    timer.Cancel();
    timer.fire_();
  }
  RunTasks();
  return completions;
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
