// The work for one run of the local memcached. When that is lost, all that was known of it is
// void: the owner makes a new session, and the peers, seeing its new number, offer everything.
#pragma once

#include <cstdint>
#include <functional>
#include <list>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "tools/replicator/memcached/applier.h"
#include "tools/replicator/memcached/local_memcached.h"
#include "tools/replicator/peers/peer.h"
#include "tools/replicator/peers/peer_receiver.h"

namespace carpool::replicator {

class Session final : LocalMemcached::Observer {
 public:
  struct Loss {
    std::string reason;
    bool lasting = false;
  };

  // `on_receiver` is called when a replicator has been let in, which may be one not yet discovered.
  Session(Loop& loop, const Options& options, Metrics& metrics, const Address& self,
          std::function<void()> on_receiver)
      : on_receiver_(std::move(on_receiver)), memcached_(loop, options, metrics, self, *this) {}

  bool ready() const { return ready_; }
  const std::optional<Loss>& loss() const { return loss_; }
  const LocalMemcached& node() const { return memcached_; }

  // The rest is for a session that is ready, and not for use inside the loop's callbacks.
  // The hosts are numeric. `complete` if every name has had an answer.
  void SetPeers(const std::vector<Endpoint>& endpoints, bool complete);
  // Does the chores that are not worth an event, and reports.
  Report Poll();
  // Takes no more changes than those made so far.
  void Drain();
  bool drained();

  void Admit(int descriptor);

 private:
  void OnReady() override { ready_ = true; }
  void OnChange(const Change& change) override;
  void OnGap(uint64_t cas) override;
  void OnLost(const std::string& reason, bool lasting) override;

  void Owe(const Owed& owed);
  void OnAdmitted();
  std::optional<uint64_t> OfferedKeysLeft(uint64_t session) const;
  void ShowProgress(uint64_t keys_left);

  std::function<void()> on_receiver_;
  uint64_t number_ = RandomNumber() | 1;
  LocalMemcached memcached_;
  Applier applier_{memcached_, [this](const Owed& owed) { Owe(owed); }};
  std::map<std::string, Version> last_contacts_;  // also of peers that have left
  std::map<std::string, std::unique_ptr<Peer>> peers_;
  std::list<PeerReceiver> receivers_;
  std::optional<Loss> loss_;
  bool ready_ = false;
  bool knows_peers_ = false;
  bool bootstrapped_ = false;
  bool closed_ = false;
  Instant started_ = memcached_.loop().now();
  Instant next_progress_ = started_ + std::chrono::seconds(1);
  Instant next_gap_warning_;
  uint64_t copied_before_ = memcached_.metrics().Total(Event::kItemCopied);
};

}  // namespace carpool::replicator
