// The one thread that decides what the table says: configuration, names, health, debts and weights.
// It runs wherever Step() is called, over any engine, resolver and journal.
#pragma once

#include <map>
#include <memory>
#include <string>

#include "proxy/control/directory.h"
#include "proxy/control/journal.h"
#include "proxy/control/warden.h"
#include "proxy/core/switchboard.h"
#include "proxy/io/loop.h"
#include "proxy/io/machine.h"

namespace carpool {

class Control {
 public:
  // Publishes the first table once a configuration has come by mail.
  Control(Engine& engine, Switchboard& board, Resolver& resolver, Journal& journal);

  // One loop turn. Returns false when it has been told to stop and has repaid what it can.
  bool Step();

  bool has_published() const { return table_ != nullptr; }
  // Whether, just after the start, the table may yet learn what some server lacks.
  bool is_surveying() const;

 private:
  void Handle(const Outage& outage);
  void Handle(const Overflow& overflow);
  void Handle(const Debt& debt);
  void Handle(const DoubtSettled& settled);
  void Handle(const Audit& audit);
  void Handle(const Trim& trim);
  void Handle(const Resolved& resolved);
  void Handle(const std::shared_ptr<const Config>& config);
  void Handle(const Stop& stop);

  Warden& WardenOf(const std::string& id);
  void RefreshNames();
  void Rebuild();
  void Reassign(const Topology* previous);
  void FlushLeavers(const Topology& previous);
  void ChaseCopies();
  void DismissIdleWardens();
  void RetryJournal();
  void Publish();
  std::vector<double> Shares(size_t pool);

  Switchboard& board_;
  Loop loop_;
  Warden::Office office_;
  Directory directory_;
  std::map<std::string, Warden> wardens_;
  std::shared_ptr<const Config> config_;
  std::shared_ptr<const Config> next_config_;  // waits for its names
  std::shared_ptr<const Topology> topology_;
  std::shared_ptr<const Table> table_;
  std::function<void()> on_clear_;
  bool names_changed_ = false;
  bool journal_lost_ = false;
  bool stopping_ = false;
  Instant last_full_refresh_;
  Timer names_deadline_;
  Timer refresh_timer_;
  Timer publish_timer_;
  Timer journal_timer_;
  Timer usage_timer_{loop_, [this] { office_.status_changed = true; }};
  Timer survey_deadline_{loop_, [] {}};
  Timer commit_timer_{loop_, [] {}};
  Timer trim_timer_{loop_, ReturnFreeMemory};
  Timer stop_deadline_;
};

}  // namespace carpool
