// A cold pool that fills itself from a warm one.
//
// A miss leaves a placeholder in the cold pool before the warm one is read, and the copy is stored
// only over that placeholder. Writes reach the warm pool first, so one that the copy did not see
// finds the placeholder or the copy, and replaces it. The warm pool decides whatever depends on
// what is stored, as a first replica does, since only it has all keys.
#pragma once

#include "proxy/core/counters.h"
#include "proxy/core/route.h"
#include "proxy/core/workshop.h"
#include "proxy/routes/job.h"
#include "proxy/routes/placeholders.h"

namespace carpool {

class WarmRoute final : public Route, Step {
 public:
  WarmRoute(Workshop& workshop, Route& cold, Route& warm, PoolCounters& counters)
      : workshop_(workshop), cold_(cold), warm_(warm), counters_(counters) {}

  void Send(Operation& operation) override;
  bool Serves(const Operation& operation) const override {
    return cold_.Serves(operation) || warm_.Serves(operation);
  }

 private:
  void OnDone(Operation& operation, uint32_t note) override;
  Job Fetch(Operation& read);
  Job Copy(const Operation& placeholder, const Operation& found);
  Job CopyUnguarded(const Operation& miss, const Operation& found);
  Job AskWarm(Operation& operation);
  Job Flush(Operation& operation);

  Workshop& workshop_;
  Route& cold_;
  Route& warm_;
  PoolCounters& counters_;
  PlaceholderScreen screened_cold_{workshop_, cold_};  // decides while the warm pool is down
};

}  // namespace carpool
