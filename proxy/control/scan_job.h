// One pass over the keys of some servers, at a bounded rate, which copies or deletes them.
//
// It is done once among all proxies. A mark on one server says that it has been done, and a lock
// beside the mark that a proxy is at it.
#pragma once

#include <deque>
#include <functional>
#include <memory>
#include <optional>
#include <set>

#include "proxy/control/server_monitor.h"
#include "proxy/runtime/key_scan.h"

namespace carpool {

class ScanJob {
 public:
  // What the jobs of one pool share.
  struct Context {
    MonitorContext& monitors;
    SharedState& shared;
    std::string pool;
    int64_t keys_per_second = 0;
    std::optional<Duration> review_pause;  // during a migration
    uint64_t keys_done = 0;
    const ScanJob* running = nullptr;  // one at a time
  };
  struct Plan {
    std::string what;  // for the log
    std::string mark;
    int32_t mark_ttl_seconds = 0;
    bool mark_lapses = false;                 // rather than be renewed by whoever looks for it
    std::vector<std::string> outdated_marks;  // are deleted when it is done
    bool deletes = false;                     // the keys from its server, rather than copy them
    bool may_flush = false;                   // that server instead, if it does not list its keys
    bool refills = false;                     // so it needs every source, and leaves marks on them
    std::function<bool(std::string_view key)> wants;
    std::function<bool()> is_held = [] { return false; };  // it keeps its lock, and does not finish
  };
  struct Source {
    ServerMonitor* monitor;
    uint64_t incarnation;
    bool is_whole = false;  // by the same mark, so that no other need be listed

    bool operator==(const Source& other) const {
      return monitor == other.monitor && incarnation == other.incarnation;
    }
  };
  using Sources = std::optional<std::vector<Source>>;
  enum class State : uint8_t { kUnknown, kDue, kElsewhere, kRunning, kDone, kImpossible };

  // `monitor`, which is that of the mark's server, and the sources outlive it.
  ScanJob(Context& context, const ServerMonitor& monitor, Plan plan);
  ~ScanJob() { StopScanning(); }

  // Without sources it may not run, and only looks for the mark. Others make it start again.
  void Update(const Sources& sources);
  // Copies this key too, whatever its state. Returns whether it will.
  bool Add(std::string key);
  void Pause(Duration span) { next_batch_at_ = std::max(next_batch_at_, loop_.now() + span); }
  // Takes the answer, if it is this job's.
  void OnRestored(const RestoreKeys& answer);

  State state() const { return state_; }
  bool finished() const { return state_ == State::kDone && keys_left() == 0; }
  uint64_t keys_left() const {
    return keys_.size() + added_.size() + retries_.size() + in_flight_ +
           (scan_ == nullptr ? 0 : scan_->keys_left());
  }

 private:
  using Then = std::function<void(const ControlConnection::Result& result)>;

  void Step();
  void Send(std::vector<Request> requests, Then then);
  void Become(State state, Duration next_step);
  void BecomeDone();
  Duration LookPause() const;
  void Check();
  Request LockRequest(Command command) const;
  void Lock();
  // Returns whether there may be more to list.
  bool List();
  void ConfirmWhole(ServerMonitor& source);
  void Process();
  void EndBatch(size_t keys_done);
  void Finish(bool flushes);
  void MarkDone();
  void StopScanning();

  Context& context_;
  Loop& loop_ = context_.monitors.loop;
  const ServerMonitor& monitor_;
  Plan plan_;
  std::string lock_ = plan_.mark + ":lock";
  uint64_t incarnation_ = 0;
  Sources sources_;
  State state_ = State::kUnknown;
  Instant check_at_;  // of the mark, or of the lock while it runs
  size_t next_source_ = 0;
  bool awaits_turn_ = false;
  bool skipped_source_ = false;
  std::unique_ptr<KeyScan> scan_;
  std::deque<std::string> keys_;
  std::set<std::string> added_;  // a replica that stands by adds a key with each write to it
  std::vector<std::string> deleting_;
  std::set<std::string> retries_;
  Instant retry_at_;
  Instant progressed_at_;
  Instant paid_until_;  // by the rate
  Instant batch_began_at_;
  Instant batch_ended_at_;
  Instant next_batch_at_;
  uint64_t batch_id_ = 0;
  size_t in_flight_ = 0;
  Then then_;
  ControlConnection connection_;
  Timer timer_{loop_, [this] { Step(); }};
};

}  // namespace carpool
