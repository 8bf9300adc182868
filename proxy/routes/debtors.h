// Holds the writes that a server did not confirm, until the control thread has seen to it that no
// reactor will read the old value. Only then may their clients hear of them.
#pragma once

#include <cstdint>
#include <string>
#include <unordered_map>
#include <utility>

#include "proxy/core/workshop.h"

namespace carpool {

class Debtors {
 public:
  explicit Debtors(Workshop& workshop) : workshop_(workshop) {}

  void Owe(const std::string& server, Operation& operation, bool broadcast = false) {
    const uint64_t number = workshop_.NewId();
    workshop_.control.Post(Debt{.server = server,
                                .key = std::string(operation.request.key),
                                .doubt = operation.attempt.doubt,
                                .receipt = {workshop_.reactor, number},
                                .broadcast = broadcast});
    held_.emplace(number, &operation);
  }

  void OnReceipt(uint64_t number) { held_.extract(number).mapped()->Finish(); }

  // For a reactor that is ending, and has no client left to tell.
  void ReleaseAll() {
    while (!held_.empty()) OnReceipt(held_.begin()->first);
  }

 private:
  Workshop& workshop_;
  std::unordered_map<uint64_t, Operation*> held_;
};

}  // namespace carpool
