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
  const Branch* branch = Match(operation);
  if (branch == nullptr) return operation.Fail(Failure::kNoRoute);
  operation.ticket.pool = branch->pool;
  branch->route->Send(operation);
}

bool PrefixRoute::Serves(const Operation& operation) const {
  const Branch* branch = Match(operation);
  return branch != nullptr && branch->route->Serves(operation);
}

bool PrefixRoute::GrantsLeases(const Operation& operation) const {
  const Branch* branch = Match(operation);
  return branch != nullptr && branch->route->GrantsLeases(operation);
}

const PrefixRoute::Branch* PrefixRoute::Match(const Operation& operation) const {
  for (const Branch& branch : branches_) {
    if (operation.request.key.starts_with(branch.prefix)) return &branch;
  }
  return nullptr;
}

}  // namespace carpool
