// Copies everything from a memcached that has no replicator to offer it. The items have no
// versions, so they only fill in the keys that the local node lacks.
#pragma once

#include <cstdint>
#include <string>
#include <utility>
#include <vector>

#include "tools/replicator/memcached/applier.h"
#include "tools/replicator/memcached/scan.h"
#include "tools/replicator/peers/wire.h"

namespace carpool::replicator {

class Pull {
 public:
  Pull(LocalMemcached& node, Applier& applier, const Address& source)
      : applier_(applier),
        pump_(node.loop(), [this] { Pump(); }),
        connection_(node.loop(), node.options().timeout, [this](const auto&) { broken_ = true; }),
        scan_(
            node.loop(), node.options().timeout, node.metrics(), source,
            [](uint64_t /*cas*/) { return true; }, [this] { pump_.ArmAfter({}); }) {
    connection_.Open(source);
  }

  bool done() const { return scan_.done() && open_batches_ == 0; }
  // Only a new pull can go on.
  bool broken() const { return broken_; }
  bool failing() const { return broken_ || scan_.failing(); }
  uint64_t keys_left() const { return scan_.keys_left(); }

 private:
  static constexpr size_t kWindowBatches = 4;

  void Pump() {
    while (!broken_ && open_batches_ < kWindowBatches) {
      std::vector<std::string> keys = scan_.TakeBatch();
      if (keys.empty()) return;
      ++open_batches_;
      for (const std::string& key : keys) connection_.Send(ReadRequest(key));
      connection_.Expect([this, keys = std::move(keys),
                          items = std::string()](const MemcachedClient::Answer& answer) mutable {
        const Item item = ItemOf(keys[answer.index], answer.reply, answer.value);
        if (!item.deleted) PackItem(items, item);
        if (answer.last) Store(std::move(items));
      });
    }
  }

  void Store(std::string items) {
    Check(applier_.Deliver(std::move(items), Applier::Source::kMemcached,
                           guard_.Wrap([this](const Refusals& /*refusals*/) {
                             --open_batches_;
                             pump_.ArmAfter({});
                           })));
  }

  Applier& applier_;
  size_t open_batches_ = 0;
  bool broken_ = false;
  CallbackGuard guard_;
  Timer pump_;
  MemcachedClient connection_;
  Scan scan_;
};

}  // namespace carpool::replicator
