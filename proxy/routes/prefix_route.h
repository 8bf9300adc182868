// Sends each key down the route of its longest matching prefix.
#pragma once

#include <string>
#include <vector>

#include "proxy/core/route.h"

namespace carpool {

class PrefixRoute final : public Route {
 public:
  struct Branch {
    std::string prefix;
    Route* route;
    PoolCounters* pool;
  };

  PrefixRoute(OperationPool& pool, std::vector<Branch> branches);

  void Send(Operation& operation) override;
  bool Serves(const Operation& operation) const override;
  bool GrantsLeases(const Operation& operation) const override;

 private:
  const Branch* Match(const Operation& operation) const;

  OperationPool& pool_;
  std::vector<Branch> branches_;  // longest prefix first
};

}  // namespace carpool
