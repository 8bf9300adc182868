// Empty items beside a key, by which all proxies know more of its lease than the placeholder says.
#pragma once

#include <fmt/core.h>

#include "proxy/routing/parent_route.h"
#include "proxy/routing/requests.h"

namespace carpool {

class LeaseMarks {
 public:
  enum class Kind : uint8_t {
    kGranted,    // within lease_interval
    kAbandoned,  // a holder has gone without filling
    kUnfilled,   // so has a second, or a reader has waited in vain, and nobody has filled since
  };

  LeaseMarks(ReactorContext& reactor, Route& route) : reactor_(reactor), route_(route) {}

  // A `get`, `add`, `set` or `delete` of the mark beside the key of `about`.
  OperationPtr Make(const Operation& about, Command command, Kind kind,
                    int32_t ttl_seconds = 0) const {
    constexpr std::array kNames = {"granted", "abandoned", "unfilled"};
    const std::string key =
        fmt::format("carpool:{}:{}", kNames.at(static_cast<size_t>(kind)), about.hash);
    // A `gets` goes to the replica that decides writes, which may be the only one with the mark.
    if (command == Command::kGet) command = Command::kGets;
    OperationPtr mark =
        reactor_.operations.Spawn(about, {.command = command, .key = key, .ttl = ttl_seconds});
    mark->context = {.client = about.context.client, .draw = about.context.draw};
    return mark;
  }

  // Sets `status`, if there is one, to how it went.
  Coroutine Send(const Operation& about, Command command, Kind kind, int32_t ttl_seconds = 0,
                 Status* status = nullptr) const {
    const OperationPtr mark = Make(about, command, kind, ttl_seconds);
    co_await Ask(route_, *mark);
    if (status != nullptr) *status = mark->outcome.status;
  }

 private:
  ReactorContext& reactor_;
  Route& route_;
};

}  // namespace carpool
