// What the clients of one reactor have in common. The reactor owns it.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "proxy/core/route.h"
#include "proxy/core/workshop.h"

namespace carpool {

struct Lobby {
  Workshop& workshop;
  RouteSet* routes = nullptr;  // the current ones
  // The STAT lines for an argument of `stats`, or null if there is no such report.
  std::function<std::optional<std::string>(std::string_view)> report;
  // The operations that give back the unfilled leases of the client with this id.
  std::function<std::vector<OperationPtr>(uint64_t)> leave;
  // Destroys the client with this id.
  std::function<void(uint64_t)> dismiss;

  Duration longest_hold{};  // of a reply, for the others of its burst
  int busy_clients = 0;     // with a request open
  int peak_busy_clients = 0;
};

}  // namespace carpool
