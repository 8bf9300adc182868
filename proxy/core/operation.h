// One request for one key, from the moment it is parsed until its reply is written. A multi-key
// get is one operation per key, so no route ever splits or joins a request.
//
// An operation goes down through routes, and comes back up through the steps that asked to see it
// again. It never leaves its reactor.
#pragma once

#include <absl/container/inlined_vector.h>

#include <algorithm>
#include <array>
#include <cstdint>
#include <memory>
#include <optional>
#include <string_view>
#include <vector>

#include "batching/request_queue.h"
#include "protocol/outcome.h"
#include "proxy/core/counters.h"
#include "proxy/runtime/buffer.h"
#include "proxy/runtime/check.h"
#include "proxy/runtime/engine.h"

namespace carpool {

class FillToken;
class Operation;
class Route;
class RouteSet;

inline constexpr std::string_view kFlushRefusal = "CLIENT_ERROR flush_all not allowed";

// No item has it.
inline constexpr uint64_t kVoidCas = UINT64_MAX - 1;

// Why no server answered.
enum class Failure : uint8_t {
  kNone,
  kUnavailable,
  kOverloaded,
  kTimeout,
  kExpired,  // past its deadline, so not worth a retry
  kBroken,
  kTooLarge,
  kNoRoute,
  kNoLeases,
  kRecalled,  // no failure to a client: its pipeline starts the read again
};

// Each class has its own connections to a server, so that no request waits behind far larger ones.
enum class TrafficClass : uint8_t {
  kInteractive,
  kWide,  // of a client with many keys open, whose replies may turn out to be of any size
  kBulk,  // values that are known to be large
};
inline constexpr size_t kTrafficClasses = 3;

// Why a request was made. Its sub-requests share it.
enum class Purpose : uint8_t {
  kClient,
  kLease,    // a route's own work on a placeholder, or a delete that must not count one as found
  kFill,     // a swap, as over a placeholder, of a value that is older than the store
  kRestore,  // a key for the control thread, to be copied to the replicas that lack it
  kRepair,   // a store of an older value over another
};

// What a request does about the marks beside its key, on its server. See marks.h. A check ignores a
// mark that is older than its request's cas value.
enum class Marking : uint8_t {
  kNone,
  kCheck,
  kTombstone,
  kLongTombstone,
  kRaced,
  kBypass,
  kBeginBypass,  // these three only change the count of bypasses, and leave the key itself alone
  kEndBypass,
  kSettleBypasses,  // if the count still has the request's cas value
  kThenBypasses,    // it reads that count afterwards
  kRestored,
  kStored,  // only on a server that has lately returned, where other proxies may yet replay deletes
  kCheckBypass,
  kCheckSource,  // as kCheck, and it reads the count of bypasses first
  kCheckRestored,
  kCheckStored,  // if it is marked, the answer has the cas value of that store
};

// What a replica tells of the writes to one key that have passed over a replica which ranks higher.
struct Bypasses {
  uint64_t cas = 0;        // of their count; 0 if there have been none lately
  bool under_way = false;  // some are about to be decided here
  bool unsettled = false;  // that replica has not been brought in line with this one since the last
};

class Continuation {
 public:
  // `operation` has its outcome. The step finishes it, or sends it on again.
  virtual void OnDone(Operation& operation, uint32_t note) = 0;

 protected:
  ~Continuation() = default;
};

class Operation : public QueuedRequest {
 public:
  // The result of the latest try at a server.
  struct Attempt {
    Failure failure = Failure::kNone;
    bool sent = false;            // a failed write may have been applied
    bool lost = false;            // a miss only because no datagram came
    bool without_cas = false;     // the server cannot swap by cas values, so it holds no leases
    bool marked = false;          // these five for a Marking that checks
    bool marked_earlier = false;  // than the request's cas value
    bool flushing = false;
    bool missed = false;       // by some replica, the delete that left the mark
    bool just_missed = false;  // and that was within kNoticeSeconds
    bool partial = false;      // a flush that some server missed, whatever its outcome says
    int batch_keys = 0;        // of the request that this operation leads
    uint32_t cas_domain = 0;   // tells apart the servers and processes of a key's homes
    uint64_t doubt = 0;        // the abandoned connection on which a failed write may still land
    Instant queued_at;
    Instant sent_at;
    Bypasses bypasses;  // for a Marking that reads them
  };

  // What routes may know of the client.
  struct RequestContext {
    uint64_t client = 0;
    uint32_t draw = 0;            // random, and the same for all keys of one get
    uint32_t expected_bytes = 0;  // of the reply; the client's budget has room for that many
    TrafficClass traffic = TrafficClass::kInteractive;
    bool may_recall = false;  // it is a read that may be taken back from its server
    bool may_retry = true;    // the step that takes charge of the one retry clears it
    // It stands in a connection's queue, where the next command on its key will line up behind it.
    bool in_wire_order = false;
    bool follows_earlier = false;  // it must line up behind such a command
    Purpose purpose = Purpose::kClient;
    Marking marking = Marking::kNone;
    bool unresponsive = false;  // its server has just timed out, so it fails without another wait
    // The route that has it straight from its client, with nothing in between that waits for it.
    const Route* direct_to = nullptr;
    uint64_t value_hash = 0;  // for the marks that are about one value
    // Of a lease attempt, for routes to add to, or of its fill. Whoever sets it keeps it alive.
    FillToken* token = nullptr;
  };

  // The state of a client's own operation in that client's queue.
  struct QueueEntry {
    enum class State : uint8_t {
      kWaiting,  // for earlier commands
      kRunning,
      kDeferred,  // its reply was dropped, and will be fetched again when there is room
      kDone,
    };

    Operation* later = nullptr;
    // The client's other unfinished operations on its key, if it is `linked`.
    Operation* earlier_on_key = nullptr;
    Operation* later_on_key = nullptr;
    RouteSet* routes = nullptr;
    PoolCounters* pool = nullptr;
    Instant arrived;
    State state = State::kWaiting;
    bool linked = false;
    bool pinned = false;     // it must not run again, as when a conflicting command follows it
    bool overtakes = false;  // an earlier read of its key is to run again, and so must it
    bool won = false;        // the reply that was dropped had the flag W
    bool is_marker = false;
    bool last_key = true;  // of its get
    // A constant line that is the reply, whatever the outcome. An empty one is not written.
    std::optional<std::string_view> reply;
  };

  // Adds to the body. A small one is kept behind the key, where it costs no block.
  void AppendBody(const Slice& slice) {
    const size_t size = slice.bytes.size();
    if (!body.empty() || size == 0 || size > text_.size() - text_bytes_) return body.Append(slice);
    char* const spare = text_.data() + text_bytes_;
    std::copy_n(slice.bytes.begin(), size, spare);
    body.Borrow({spare, size});
  }

  // Asks for waiter.OnDone() when the routes below have finished the operation.
  void Then(Continuation& waiter, uint32_t note = 0) { frames_.emplace_back(&waiter, note); }
  // Hands it to the nearest waiting step, after which it must not be touched.
  void Finish() {
    const Frame frame = frames_.back();
    frames_.pop_back();
    frame.waiter->OnDone(*this, frame.note);
  }
  void Fail(Failure failure) {
    SetFailure(failure);
    Finish();
  }
  void FinishAs(const Operation& other) {
    TakeOutcome(other);
    Finish();
  }
  void SetFailure(Failure failure);
  // An error line, as if from a server that has changed nothing.
  void SetRefusal(std::string_view line);
  void TakeOutcome(const Operation& other);
  // Forgets the last attempt, for another.
  void Rewind();

  // An operation goes cold while it waits for its server, or in its pool.
  void Prefetch() const {
    for (const char* line = reinterpret_cast<const char*>(this); line < text_.data() + 128;
         line += 64) {
      __builtin_prefetch(line);
    }
  }

  bool failed() const { return attempt.failure != Failure::kNone; }
  // Whether a second try could do better and still be in time.
  bool worth_retrying() const {
    return outcome.status == Status::kError && attempt.failure != Failure::kExpired && !recalled();
  }
  bool recalled() const { return attempt.failure == Failure::kRecalled; }
  bool is_clients() const { return entry.routes != nullptr; }
  bool ok() const { return outcome.status == Status::kOk; }
  bool refused() const { return outcome.status == Status::kError && !failed(); }
  // Whether its outcome has a cas value that a swap can name.
  bool has_token() const { return ok() && outcome.cas != 0 && !attempt.without_cas; }

  QueueEntry entry;
  RequestContext context;
  Attempt attempt;
  Outcome outcome;
  Buffer data;  // of a store
  Buffer body;  // of the outcome

 private:
  friend class OperationPool;

  struct Frame {
    Continuation* waiter;
    uint32_t note;
  };

  // Takes a copy of the key and of the request's opaque token.
  void Assign(const Request& from, std::string_view key, uint64_t key_hash);

  uint32_t text_bytes_ = 0;
  absl::InlinedVector<Frame, 4> frames_;
  std::array<char, kMaxKeyBytes + kMaxOpaqueBytes> text_{};
};

// Every request in the proxy is an operation.
inline Operation& AsOperation(QueuedRequest& queued) { return static_cast<Operation&>(queued); }

// Recycles the operations of one reactor, and outlives them.
class OperationPool {
 public:
  struct Returner {
    OperationPool* pool;
    void operator()(Operation* operation) const { pool->Give(operation); }
  };
  using Pointer = std::unique_ptr<Operation, Returner>;

  Pointer Make(const Request& request, uint64_t key_hash) {
    return Make(request, request.key, key_hash);
  }
  // For one of the request's keys.
  Pointer Make(const Request& request, std::string_view key, uint64_t key_hash);
  // `data` is for a store.
  Pointer Spawn(const Operation& parent, const Request& request, const Buffer* data = nullptr);
  void Give(Operation* operation);

  size_t in_use() const { return in_use_; }

 private:
  std::vector<std::unique_ptr<Operation>> free_;
  size_t in_use_ = 0;
};

using OperationPtr = OperationPool::Pointer;

}  // namespace carpool
