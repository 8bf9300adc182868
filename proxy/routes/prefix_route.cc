#include "proxy/routes/prefix_route.h"

#include <algorithm>
#include <functional>
#include <utility>

#include "proxy/routes/broadcast.h"

namespace carpool {

PrefixRoute::PrefixRoute(OperationPool& pool, std::vector<Branch> branches)
    : pool_(pool), branches_(std::move(branches)) {
  std::ranges::sort(branches_, std::greater(),
                    [](const Branch& branch) { return branch.prefix.size(); });
}

void PrefixRoute::Send(Operation& operation) {
  if (operation.request.command == Command::kFlushAll) {
    std::vector<Route*> routes;
    for (const Branch& branch : branches_) {
      if (std::ranges::count(routes, branch.route) == 0) routes.push_back(branch.route);
    }
    return Broadcast(pool_, operation, std::move(routes), Quorum::kAll).Start();
  }
  Route* route = Match(operation);
  if (route == nullptr) return operation.Fail(Failure::kNoRoute);
  route->Send(operation);
}

bool PrefixRoute::Serves(const Operation& operation) const {
  const Route* route = Match(operation);
  return route != nullptr && route->Serves(operation);
}

bool PrefixRoute::GrantsLeases(const Operation& operation) const {
  const Route* route = Match(operation);
  return route != nullptr && route->GrantsLeases(operation);
}

Route* PrefixRoute::Match(const Operation& operation) const {
  for (const Branch& branch : branches_) {
    if (operation.request.key.starts_with(branch.prefix)) return branch.route;
  }
  return nullptr;
}

}  // namespace carpool
