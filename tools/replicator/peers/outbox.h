// What one peer is owed: the keys that changed, and the scans that stand in for keys not kept.
//
// It holds keys only. A value is read when the peer has room for it, so a slow peer gets the latest
// state of each key, and costs the others nothing.
#pragma once

#include <cstdint>
#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "tools/replicator/memcached/local_memcached.h"
#include "tools/replicator/memcached/scan.h"
#include "tools/replicator/store/backlog.h"

namespace carpool::replicator {

class Outbox {
 public:
  // Takes packed items, and later calls Confirm() with the number, or Suspend().
  using Carry = std::function<void(uint64_t number, std::string items)>;

  Outbox(LocalMemcached& node, std::string peer) : memcached_(node), peer_(std::move(peer)) {}

  void Add(Owed owed);
  // Owes what clients stored after `cas`.
  void OweStoresAfter(uint64_t cas);
  // Owes all that the node holds now.
  void OweEverything();

  void Resume(Carry carry);
  void Confirm(uint64_t number);
  // What was not confirmed is owed again.
  void Suspend();

  bool flowing() const { return carry_ != nullptr; }
  bool catching_up() const { return due_scan_ || scan_ != nullptr; }
  size_t unconfirmed_changes() const;
  // Of OweEverything(); 0 only once all are confirmed.
  uint64_t keys_left() const;
  // The time of the first change that the peer may lack, or `otherwise` if that is earlier.
  Version OwedSince(Version otherwise) const;

 private:
  struct Range {
    uint64_t stores_after = 0;
    uint64_t copies_until = 0;  // later copies are for their sources to deliver
  };
  struct Batch {
    std::vector<Owed> keys;
    bool offered = false;
    std::string items;  // while they are being read
    size_t item_count = 0;
  };

  void Owe(Range range);
  void Overflow();
  void Pump();
  void SendChanges();
  void SendOffers();
  void StartScan();
  void Read(Batch batch);
  void OnRead(Batch& batch, const MemcachedClient::Answer& answer);
  void Restore(const Owed& owed, bool offered);
  size_t OpenBatches(bool offered) const;

  LocalMemcached& memcached_;
  std::string peer_;
  Carry carry_;
  Backlog backlog_;
  std::map<uint64_t, Batch> open_;
  uint64_t batches_ = 0;

  std::optional<Range> due_scan_;
  std::unique_ptr<Scan> scan_;
  std::deque<std::string> unconfirmed_offers_;
  bool owes_everything_ = false;
  bool scans_everything_ = false;
  Version dropped_since_ = UINT64_MAX;  // the first change that an overflow gave up
  Instant next_scan_;

  CallbackGuard guard_;
  Timer pump_{memcached_.loop(), [this] { Pump(); }};
  Timer scan_pause_{memcached_.loop(), [this] { Pump(); }};
};

}  // namespace carpool::replicator
