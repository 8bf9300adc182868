// What a delete means beyond its own pool: it is broadcast to other clusters, and it sets or clears
// the key's remote marker. Everything else passes through.
//
// A broadcast is a debt like any other, so the control thread batches it, stores it and retries it.
// The client waits only until it is on the books.
#pragma once

#include <string>
#include <vector>

#include "proxy/core/route.h"
#include "proxy/core/table.h"
#include "proxy/core/workshop.h"
#include "proxy/routes/debtors.h"
#include "proxy/routes/job.h"

namespace carpool {

class RegionRoute final : public Route {
 public:
  // `config` lies in `topology`, which outlives the route. `markers` may be null.
  RegionRoute(Workshop& workshop, Debtors& debtors, const Topology& topology,
              const RouteConfig& config, Route& next, Route* markers);

  void Send(Operation& operation) override;
  bool Serves(const Operation& operation) const override { return next_.Serves(operation); }
  bool GrantsLeases(const Operation& operation) const override {
    return next_.GrantsLeases(operation);
  }

 private:
  Job Invalidate(Operation& operation);
  Job Broadcast(const Operation& operation);
  Job ChangeMarker(const Operation& operation, bool sets);

  Workshop& workshop_;
  Debtors& debtors_;
  const Topology& topology_;
  std::vector<const Topology::Pool*> targets_;
  Route& next_;
  Route* markers_;
  bool mark_deletes_;
};

}  // namespace carpool
