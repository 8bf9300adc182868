// The local memcached, for as long as the connections to it last: what it holds, what its clients
// change, and whether the watcher has told all. Every copy is stored over its one connection, which
// is how copies are told from clients' writes without a mark.
#pragma once

#include <deque>
#include <functional>
#include <map>
#include <string>
#include <vector>

#include "proxy/runtime/memcached_client.h"
#include "tools/replicator/memcached/watcher.h"
#include "tools/replicator/metrics.h"
#include "tools/replicator/options.h"
#include "tools/replicator/store/version_index.h"

namespace carpool::replicator {

class LocalMemcached final : Watcher::Observer {
 public:
  class Observer {
   public:
    virtual void OnReady() = 0;
    // A client's change. Its time is its version.
    virtual void OnChange(const Change& change) = 0;
    // Stores after this cas value may have gone unreported.
    virtual void OnGap(uint64_t cas) = 0;
    // The node is of no more use. If `lasting`, a new one would fare no better.
    virtual void OnLost(const std::string& reason, bool lasting) = 0;

   protected:
    ~Observer() = default;
  };

  LocalMemcached(Loop& loop, const Options& options, Metrics& metrics, const Address& address,
                 Observer& observer);

  Loop& loop() { return loop_; }
  const Options& options() const { return options_; }
  Metrics& metrics() { return metrics_; }
  const Address& address() const { return address_; }
  MemcachedClient& connection() { return connection_; }
  VersionIndex& versions() { return versions_; }

  // These hold once it is ready.
  const std::string& release() const { return release_; }
  bool sees_deletions() const { return watcher_.sees_deletions(); }
  // HOST:PORT of each of memcached's TCP listeners.
  const std::vector<std::string>& listeners() const { return listeners_; }
  // Every store up to this cas value has been reported, as a change or as a gap.
  uint64_t reported_cas() const { return reported_cas_; }

  // Calls `then` once the watcher has passed on every change made before now.
  void Settle(std::function<void()> then);
  // memcached has just refused to store a copy.
  void OnCopyRefused() { last_refusal_ = WallClock(); }

 private:
  using Statistics = std::map<std::string, std::string, std::less<>>;

  struct Waiter {
    uint64_t checkpoints;
    std::function<void()> then;
  };

  void OnWatching() override;
  void OnLogged(const Change& change) override;
  void OnLinesSkipped() override { active_ = true; }
  void OnWatchEnded(const std::string& reason, bool lasting) override { Lose(reason, lasting); }

  void AskStats(std::string_view topic, std::function<void(Statistics&)> then);
  void FindListeners();
  void Announce(Change change);
  void SendCheckpoint();
  void OnCheckpointLogged();
  void Audit();
  void Review(Statistics& stats, bool settled);
  void Lose(const std::string& reason, bool lasting = false);

  Loop& loop_;
  const Options& options_;
  Metrics& metrics_;
  Address address_;
  Observer& observer_;
  VersionIndex versions_{options_.max_versions};
  MemcachedClient connection_{loop_, options_.timeout,
                              [this](const auto& reason) { Lose(reason); }};
  Watcher watcher_{loop_, options_, address_, *this};
  std::string release_;
  std::vector<std::string> listeners_;
  uint64_t own_writer_ = 0;
  Version last_refusal_ = 0;

  std::string checkpoint_prefix_;
  uint64_t checkpoints_sent_ = 0;
  uint64_t first_awaited_ = 0;  // this checkpoint or a later one ends the wait; 0 if there is none
  uint64_t checkpoints_logged_ = 0;
  std::deque<Waiter> waiters_;
  Timer resend_{loop_, [this] { SendCheckpoint(); }};
  Watchdog mute_{loop_, options_.timeout, [this] { Lose("its watcher has fallen silent"); }};

  bool active_ = false;  // since the last audit
  bool lines_lost_ = false;
  int idle_audits_ = 0;
  uint64_t lost_lines_ = 0;
  uint64_t reported_cas_ = 0;
  uint64_t audited_cas_ = 0;
  Timer audit_{loop_, [this] { Audit(); }};
};

}  // namespace carpool::replicator
