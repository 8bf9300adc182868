// Follows a memcached with `watch`, and turns its lines into events.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "proxy/runtime/log_stream.h"
#include "tools/replicator/options.h"
#include "tools/replicator/store/item.h"

namespace carpool::replicator {

struct Change {
  enum class Kind : uint8_t {
    kStored,
    kDeleted,
    kRefused,  // too large or out of memory, which also removes the key's old value
  };

  Kind kind = Kind::kStored;
  std::string_view key;
  Version time = 0;
  uint32_t bytes = 0;
  uint64_t writer = 0;  // memcached's descriptor of the connection; only for kStored
};

class Watcher final : public LogStream {
 public:
  class Observer {
   public:
    virtual void OnWatching() = 0;
    virtual void OnLogged(const Change& change) = 0;
    virtual void OnLinesSkipped() = 0;
    // If `lasting`, another try would end the same way.
    virtual void OnWatchEnded(const std::string& reason, bool lasting) = 0;

   protected:
    ~Observer() = default;
  };

  Watcher(Loop& loop, const Options& options, const Address& address, Observer& observer)
      : LogStream(loop, options.timeout),
        nudge_interval_(options.nudge),
        address_(address),
        observer_(observer) {}

  void Start();
  bool sees_deletions() const { return sees_deletions_; }

 private:
  // Its connection is only there to be logged.
  struct Nudge final : Stream::Handler {
    void OnReceive(const Slice& /*slice*/) override {}
    void OnEnd(int /*error*/) override {}

    StreamPtr stream;
  };

  void OnLine(std::string_view line) override;
  void OnFailure(const std::string& reason) override { observer_.OnWatchEnded(reason, lasting_); }

  void Ask();
  void OnVerdict(std::string_view line);
  void OnNudgeDue();

  Duration nudge_interval_;
  Address address_;
  Observer& observer_;
  bool sees_deletions_ = true;
  bool watching_ = false;
  bool lasting_ = false;
  bool saw_change_ = false;  // since the last nudge was due
  std::string key_;
  Nudge nudge_;
  Timer nudge_timer_{loop(), [this] { OnNudgeDue(); }};
};

}  // namespace carpool::replicator
