// Lists the keys of a memcached that may be copied.
#pragma once

#include "proxy/runtime/key_scan.h"
#include "tools/replicator/metrics.h"
#include "tools/replicator/store/item.h"

namespace carpool::replicator {

class Scan final : public KeyScan {
 public:
  Scan(Loop& loop, Duration timeout, Metrics& metrics, const Address& address,
       std::function<bool(uint64_t cas)> wanted, std::function<void()> on_progress)
      : KeyScan(
            loop, timeout, address,
            [&metrics, wanted = std::move(wanted)](std::string_view key, uint64_t cas) {
              if (!wanted(cas) || IsPrivate(key)) return false;
              if (!IsSpellable(key)) metrics.Count(Event::kSkippedKey);
              return IsSpellable(key);
            },
            std::move(on_progress)) {
    metrics.Count(Event::kScanStarted);
    Start();
  }
};

}  // namespace carpool::replicator
