// An immutable value that one thread replaces whole and many threads read.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>
#include <utility>

namespace carpool {

template <typename Value>
class AtomicSnapshot {
 public:
  void Publish(std::shared_ptr<const Value> value) {
    const std::scoped_lock lock(mutex_);
    value_.swap(value);
    version_.fetch_add(1, std::memory_order_release);
  }

  // Returns the value if it is newer than `seen_version`, which it advances; otherwise null. With
  // no news it costs one plain load: only a reader that has news takes the lock.
  std::shared_ptr<const Value> Poll(uint64_t& seen_version) const {
    if (version_.load(std::memory_order_acquire) == seen_version) return nullptr;
    const std::scoped_lock lock(mutex_);
    seen_version = version_.load(std::memory_order_relaxed);
    return value_;
  }

 private:
  std::atomic<uint64_t> version_ = 0;
  mutable std::mutex mutex_;
  std::shared_ptr<const Value> value_;
};

}  // namespace carpool
