// Lists the keys of a memcached with `lru_crawler metadump`, and hands them out in batches. After
// a failure, or while the crawler is busy, it starts over by itself.
//
// It walks the hash table, since a walk of the LRUs misses the items that move meanwhile. That walk
// holds a lock while it waits for its reader, so the dump is never paused, but spooled.
#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <vector>

#include "proxy/runtime/log_stream.h"
#include "proxy/runtime/spool.h"

namespace carpool {

// A batch ends at whichever comes first.
inline constexpr size_t kBatchKeys = 1024;
inline constexpr size_t kBatchBytes = size_t{1} << 20;

class KeyScan : public LogStream {
 public:
  using Filter = std::function<bool(std::string_view key, uint64_t cas)>;

  // `on_progress` tells of a new batch, a failure or the end, and may not destroy the scan.
  KeyScan(Loop& loop, Duration timeout, const Address& address, Filter wanted,
          std::function<void()> on_progress);

  virtual ~KeyScan() = default;

  void Start();
  // Empty if no batch is ready.
  std::vector<std::string> TakeBatch();

  // Listed and not yet taken.
  uint64_t keys_left() const { return keys_left_; }
  bool done() const { return listed_ && spool_.empty(); }
  bool failing() const { return failing_; }
  // Whether that is because the server does not list its keys.
  bool refused() const { return refused_; }

 private:
  void OnConnect() override { Write("lru_crawler metadump hash\r\n"); }
  void OnLine(std::string_view line) override;
  void OnFailure(const std::string& reason) override;

  void OnItem(std::string_view line);
  void EndBatch();
  void FailToSpool(int error);

  Address address_;
  Filter wanted_;
  std::function<void()> on_progress_;
  Spool spool_{/*max_memory_bytes=*/size_t{4} << 20};
  std::string key_;
  std::string batch_;  // each key after a byte with its length
  size_t batch_keys_ = 0;
  size_t batch_item_bytes_ = 0;
  uint64_t keys_left_ = 0;
  bool listed_ = false;
  bool failing_ = false;
  bool refused_ = false;
  bool found_busy_ = false;
  Duration pause_;
  Timer retry_{loop(), [this] { Start(); }};
};

}  // namespace carpool
