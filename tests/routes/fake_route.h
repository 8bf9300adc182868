// A child that keeps what it is sent, and finishes it when and how a test says.
#pragma once

#include <deque>
#include <string>

#include "protocol/line.h"
#include "protocol/request_writer.h"
#include "proxy/core/route.h"
#include "proxy/routing/requests.h"

namespace carpool {

class FakeRoute final : public Route {
 public:
  void Send(Operation& operation) override { open_.push_back(&operation); }
  Availability AvailabilityOf(const Operation& /*operation*/) const override {
    return availability;
  }

  // The oldest open request as a server would read it, without its data; empty if there is none.
  std::string asked() const {
    if (open_.empty()) return "";
    Line line;
    WriteRequest(open_.front()->request, line);
    return std::string(line.view().substr(0, line.view().size() - 2));
  }
  Operation& front() const { return *open_.front(); }

  // Each of these finishes the oldest.
  void Answer(const Outcome& outcome, std::string_view value = {}) {
    Operation& operation = Pop();
    operation.outcome = outcome;
    operation.body.Append(value);
    operation.Finish();
  }
  void Ok(uint64_t cas = 0) { Answer({.cas = cas}); }
  void Miss() { Answer({.status = Status::kMiss}); }
  void Exists() { Answer({.status = Status::kExists}); }
  void Hit(std::string_view value, uint64_t cas = 1) {
    Answer({.has_body = true,
            .cas = cas,
            .meta = MetaFlags("ftsc"),
            .ttl = 100,
            .size = static_cast<uint32_t>(value.size())},
           value);
  }
  void Placeholder(uint64_t cas, std::string_view flags = "tscW") {
    Answer({.cas = cas, .meta = MetaFlags(flags), .ttl = 10});
  }
  void Guard(uint64_t cas) { Answer({.flags = kGuardFlags, .cas = cas, .meta = MetaFlags("fsc")}); }
  void Fail(Failure failure = Failure::kTimeout) {
    Operation& operation = Pop();
    operation.attempt.sent = true;
    operation.Fail(failure);
  }

  Availability availability{Instant(), 1};

 private:
  Operation& Pop() {
    Check(!open_.empty());
    Operation& operation = *open_.front();
    open_.pop_front();
    return operation;
  }

  std::deque<Operation*> open_;
};

}  // namespace carpool
