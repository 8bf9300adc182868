// How bad a reply is, for the routes that choose among several. The order is mcrouter's.
#pragma once

#include "proxy/routing/commands.h"

namespace carpool {

enum class Severity : uint8_t {
  kFound,
  kAbsent,
  kDown,
  kTimeout,
  kBusy,
  kServerError,
  kClientError,
  kTouched,  // so a touch that reached one copy is a success, whatever became of the others
};

inline Severity SeverityOf(const Operation& operation) {
  using enum Severity;
  switch (operation.outcome.status) {
    case Status::kOk:
      return ClassicCommand(operation.request) == Command::kTouch ? kTouched : kFound;
    case Status::kExists: return kFound;
    case Status::kError: break;
    default: return kAbsent;
  }
  switch (operation.attempt.failure) {
    case Failure::kUnavailable: return kDown;
    case Failure::kTimeout:
    case Failure::kExpired: return kTimeout;
    case Failure::kOverloaded: return kBusy;
    default:
      return operation.body.ToString().starts_with("CLIENT_ERROR") ? kClientError : kServerError;
  }
}

// Whether another server might do better.
inline bool IsFailoverError(const Operation& operation) {
  return operation.outcome.status == Status::kError &&
         SeverityOf(operation) != Severity::kClientError;
}

}  // namespace carpool
