// Follows a memcached with `watch`, and turns its lines into events.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "tools/replicator/item.h"
#include "tools/replicator/log_stream.h"
#include "tools/replicator/options.h"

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
  class Audience {
   public:
    virtual void OnWatching() = 0;
    virtual void OnLogged(const Change& change) = 0;
    virtual void OnLinesSkipped() = 0;
    // If `lasting`, another try would end the same way.
    virtual void OnWatchEnded(const std::string& reason, bool lasting) = 0;

   protected:
    ~Audience() = default;
  };

  Watcher(Loop& loop, const Options& options, const Address& address, Audience& audience)
      : LogStream(loop, options.timeout),
        nudge_interval_(options.nudge),
        address_(address),
        audience_(audience) {}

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
  void OnFailure(const std::string& reason) override { audience_.OnWatchEnded(reason, lasting_); }

  void Ask();
  void OnVerdict(std::string_view line);
  void OnNudgeDue();

  Duration nudge_interval_;
  Address address_;
  Audience& audience_;
  bool sees_deletions_ = true;
  bool watching_ = false;
  bool lasting_ = false;
  bool saw_change_ = false;  // since the last nudge was due
  std::string key_;
  Nudge nudge_;
  Timer nudge_timer_{loop(), [this] { OnNudgeDue(); }};
};

}  // namespace carpool::replicator
