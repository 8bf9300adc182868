// The one thread that decides what the table says: configuration, names, health, owed deletes and
// weights. It runs wherever Step() is called, over any engine, resolver and journal.
#pragma once

#include <map>
#include <memory>
#include <string>

#include "proxy/control/rebalancer.h"
#include "proxy/control/server_monitor.h"
#include "proxy/core/journal.h"
#include "proxy/core/shared_state.h"
#include "proxy/runtime/dns_cache.h"
#include "proxy/runtime/loop.h"
#include "proxy/runtime/machine.h"

namespace carpool {

class Control {
 public:
  // Publishes the first table once a configuration has come by mail.
  Control(Engine& engine, SharedState& shared, Resolver& resolver,
          const std::shared_ptr<Journal>& journal);

  // One loop turn. Returns false when it has been told to stop and has replayed what it can.
  bool Step();

  bool has_published() const { return table_ != nullptr; }
  // Whether, just after the start, the table may yet learn what some server lacks, or see one
  // repaid.
  bool is_surveying() const;
  // Or learn of a migration, or of its end.
  bool may_be_behind() const;

 private:
  void Handle(const RestoreKeys& answer);
  void Handle(const LostCopy& lost);
  void Handle(const Outage& outage);
  void Handle(const Overflow& overflow);
  void Handle(const OwedDelete& owed);
  void Handle(const DoubtSettled& settled);
  void Handle(const ReplayWaiter& waiter);
  void Handle(const TrimMemory& trim);
  void Handle(const Resolved& resolved);
  void Handle(const InheritedDebts& debts);
  void Handle(const JournalChange& change);
  static void Handle(const Warning& warning);
  void Handle(const std::shared_ptr<const Config>& config);
  void Handle(const Stop& stop);

  void ReadMemberships(const std::string& text);
  void Acknowledge();
  ServerMonitor& MonitorOf(const std::string& id);
  void RefreshNames();
  void Rebuild();
  Config PlanMigrations();
  void FlushAddedReplicas(const Topology& previous);
  void NoteCatchingUp();
  void NoteAbsences();
  void ExtendValidity();
  void ReviewPools();
  KeyTest OldKeysOn(const std::string& server, const std::set<std::string>& sweeps) const;
  void PassOnDeferredDeletes();
  void PassOnUnlistedDeletes();
  std::set<std::string> HostNames(const Config& config) const;
  void Reassign(const Topology* previous);
  void FlushRemovedReplicas(const Topology& previous);
  std::vector<std::string> ReplicasBeside(const std::string& server) const;
  void InvalidateCopies();
  void AllowCopies(const std::string& flushed);
  void DropIdleMonitors();
  void RetryJournal();
  void Publish();
  std::vector<double> Shares(size_t pool);

  SharedState& shared_;
  Loop loop_;
  MonitorContext context_;
  DnsCache dns_;
  std::map<std::string, ServerMonitor> monitors_;
  PoolHistories histories_;
  std::string saved_histories_;
  std::string inherited_ejections_;  // until the first topology
  std::map<std::string, Rebalancer> rebalancers_;
  std::shared_ptr<const Config> config_;
  std::shared_ptr<const Config> next_config_;  // waits for its names
  std::shared_ptr<const Topology> topology_;
  std::shared_ptr<const RoutingTable> table_;
  std::function<void()> on_clear_;
  std::vector<std::function<void()>> on_recorded_;  // called with the acks
  bool names_changed_ = false;
  bool journal_lost_ = false;
  bool stopping_ = false;
  Instant last_full_refresh_;
  Timer names_deadline_;
  Timer refresh_timer_;
  Timer publish_timer_;
  Timer journal_timer_;
  Timer usage_timer_{loop_, [this] { context_.status_changed = true; }};
  Timer survey_deadline_{loop_, [] {}};
  Timer marks_deadline_{loop_, [] {}};
  Timer return_deadline_{loop_, [] {}};  // for catching up after an absence
  Timer validity_timer_{loop_, [] {}};
  Timer commit_timer_{loop_, [] {}};
  Timer trim_timer_{loop_, ReturnFreeMemory};
  Timer stop_deadline_;
};

}  // namespace carpool
