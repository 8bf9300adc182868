// One thread's engine, with its timers and the work that is put off to the end of a turn.
#pragma once

#include <array>
#include <functional>
#include <map>
#include <utility>
#include <vector>

#include "proxy/runtime/engine.h"

namespace carpool {

class Loop;

// Runs a function at a set time. Destroying it cancels it. Rearming does not allocate.
class Timer {
 public:
  Timer(Loop& loop, std::function<void()> fire) : loop_(loop), fire_(std::move(fire)) {}
  Timer(const Timer&) = delete;
  Timer& operator=(const Timer&) = delete;
  ~Timer() { Cancel(); }

  bool armed() const { return armed_; }
  void ArmAt(Instant when);
  void ArmAfter(Duration delay);
  void Cancel();

 private:
  friend class Loop;
  using Queue = std::multimap<Instant, Timer*>;

  Loop& loop_;
  std::function<void()> fire_;
  bool armed_ = false;
  Queue::iterator place_;
  Queue::node_type spare_;
};

// Work that runs once at the end of the turn, however often it was asked for.
class Task {
 public:
  // Tasks of a later phase wait for those of an earlier one, and so see all that they produced.
  enum class Phase : uint8_t { kClients, kUpstreams };

  Task(const Task&) = delete;
  Task& operator=(const Task&) = delete;

  void Schedule() {
    if (!std::exchange(scheduled_, true)) queue_.push_back(this);
  }

 protected:
  Task(Loop& loop, Phase phase);
  ~Task();

 private:
  friend class Loop;

  // May destroy the task.
  virtual void Run() = 0;

  std::vector<Task*>& queue_;
  bool scheduled_ = false;
};

class Loop {
 public:
  explicit Loop(Engine& engine) : engine_(engine) {}

  Engine& engine() { return engine_; }
  Instant now() const { return now_; }

  // The first half of a turn: sleeps until there are `completions`, a timer is due, or `limit` has
  // passed since the last turn began.
  void Wait(int completions = 1, Duration limit = Duration::max());
  // The second half: runs completions, timers and tasks. Returns the number of completions.
  int Run();
  void RunTasks();

 private:
  friend class Task;
  friend class Timer;

  bool has_tasks() const { return !tasks_[0].empty() || !tasks_[1].empty(); }
  bool InGrace();

  Engine& engine_;
  Instant now_ = engine_.Now();
  Instant grace_end_ = Instant::min();  // no timer fires before it
  Timer::Queue timers_;
  std::array<std::vector<Task*>, 2> tasks_;
};

}  // namespace carpool
