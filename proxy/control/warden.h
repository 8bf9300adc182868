// Looks after one server for the whole process: its health, what it is owed, and what it can do.
//
// A debt gets its receipt when no reactor can read the old value any more. For a server that is
// down, that is at once. For one in service, it is when the delete has been confirmed, or has
// failed and so put the server down. A server returns only after a probe and the repayment of every
// debt that has a receipt. A delete that it refuses leaves only that key in doubt, and a flush that
// it refuses keeps it out until it holds nothing old.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "balancer/health.h"
#include "proxy/control/conversation.h"
#include "proxy/control/ledger.h"
#include "proxy/control/survey.h"
#include "proxy/core/switchboard.h"

namespace carpool {

class Warden final : Task {
 public:
  // What all wardens share. Control acts on it at the end of each turn.
  struct Office {
    Loop& loop;
    Journal& journal;
    size_t max_owed_keys = 0;
    bool status_changed = false;   // must be published before the receipts go out
    bool figures_changed = false;  // can wait
    bool usage_changed = false;    // can wait longer
    std::vector<Receipt> receipts;
    // Servers and keys whose doubt has just ended, with a late write perhaps read meanwhile.
    std::vector<std::pair<std::string, std::string>> acquitted;
  };

  // It is off duty, and only keeps the books, until it is assigned its server.
  Warden(Office& office, const std::string& id);

  void Assign(const Topology::Server& server);
  void Relieve();

  void OnOutage(const Outage& outage);
  void OnOverflow(const Overflow& overflow);
  void OnDebt(const Debt& debt);
  // A debt that no client waits for.
  void Owe(const std::string& key);
  void OweFlush();
  void OnDoubtSettled(uint64_t doubt);

  ServerStatus Status();
  Ledger& ledger() { return ledger_; }
  bool on_duty() const { return on_duty_; }
  bool repaying() const { return health_.up() && (talk_.busy() || ledger_.due()); }
  // Whether its first survey has yet to succeed or fail.
  bool is_stranger() const { return !surveyed_ && survey_.busy(); }
  // The memory that its keys use. One that is down may come back empty.
  uint64_t bytes() const { return health_.up() ? usage_.front() : 0; }

 private:
  enum class Stage : uint8_t {
    kServing,
    kResting,  // down, until its next probe
    kProbing,
    kBacklog,  // down, and being repaid
    kClosing,  // down, and being paid the last of its backlog
  };

  void Run() override;
  void Record(const Debt& debt);
  void OnTooManyDebts();
  void Repay();
  void OnResult(const Conversation::Result& result);
  // Returns whether the flush is among them.
  bool NoteRefusals(const Conversation::Result& result);
  void RetryRefusedDeletes(const std::string& words);
  void NoteWhetherItFlushes(bool flushes);
  void Recover();
  void Fail(const std::string& reason);
  void Rest();
  void Release(std::vector<Receipt>& receipts);
  void Poll();
  void OnSurveyed(const std::string& error);
  void UpdateNotes();

  Office& office_;
  Topology::Server server_;
  Health health_;
  Ledger ledger_;
  Stage stage_ = Stage::kServing;
  bool on_duty_ = false;
  bool overflowed_ = false;
  std::string last_reason_;
  std::vector<Receipt> held_;  // for the next instalment
  std::vector<Receipt> in_instalment_;
  Conversation talk_;
  Timer probe_timer_;
  Timer doubt_timer_;
  Timer refusal_timer_;
  Duration refusal_pause_{};
  Instant unrecorded_at_;  // when a flush last took the place of deletes
  bool refused_last_flush_ = false;
  Survey survey_;
  Timer poll_timer_;
  bool surveyed_ = false;
  ServerTraits traits_;
  ServerUsage usage_{};
  std::string overflow_note_;
  std::vector<std::string> shortcomings_;
  std::shared_ptr<const std::vector<std::string>> notes_;
};

}  // namespace carpool
