// One request for one key, from the moment it is parsed until its reply is written. A multi-key
// get is one operation per key, so no route ever splits or joins a request.
//
// An operation goes down through routes, and comes back up through the steps that asked to see it
// again. It never leaves its reactor.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <memory>
#include <optional>
#include <string_view>
#include <vector>

#include "batching/rider.h"
#include "protocol/outcome.h"
#include "proxy/core/counters.h"
#include "proxy/io/buffer.h"
#include "proxy/io/check.h"
#include "proxy/io/engine.h"

namespace carpool {

class Operation;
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

class Step {
 public:
  // `operation` has its outcome. The step finishes it, or sends it on again.
  virtual void OnDone(Operation& operation, uint32_t note) = 0;

 protected:
  ~Step() = default;
};

class Operation : public Rider {
 public:
  // The result of the latest try at a server.
  struct Attempt {
    Failure failure = Failure::kNone;
    bool sent = false;         // a failed write may have been applied
    bool lost = false;         // a miss only because no datagram came
    bool without_cas = false;  // the server cannot swap by cas values, so it holds no leases
    uint16_t replica = 0;      // that answered, counted from 1
    int batch_keys = 0;        // of the request that this operation leads
    uint32_t issuer = 0;       // tells apart the servers of a key's homes, whose cas values differ
    uint64_t doubt = 0;        // the abandoned connection on which a failed write may still land
    Instant queued_at;
    Instant sent_at;
  };

  // What routes may know of the client.
  struct Origin {
    uint64_t client = 0;
    uint32_t draw = 0;            // random, and the same for all keys of one get
    uint32_t expected_bytes = 0;  // of the reply; the client's budget has room for that many
    TrafficClass traffic = TrafficClass::kInteractive;
    bool may_recall = false;  // it is a read that may be taken back from its server
    bool may_retry = true;    // the step that takes charge of the one retry clears it
    // It stands in a connection's queue, where the next command on its key will line up behind it.
    bool in_wire_order = false;
    bool follows_earlier = false;  // it must line up behind such a command
    // A step's own work on a placeholder. In a cache_aside pool that stays on one replica: this
    // one, or with 0 the one that the draw picks.
    bool refills = false;
    uint16_t replica = 0;
    bool minds_placeholders = false;  // a step above hides them from clients
    // A store of a value that is older than the store: a fill, or a copy.
    bool secondhand = false;
    // A bid for a lease whose token the proxy keeps for the client, or the fill of such a lease.
    bool leased = false;
    // Its flag N or C is a step's own, and of no use on a server that has no cas values.
    bool wants_token = false;
  };

  // The state of a client's own operation in that client's queue.
  struct Ticket {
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

  // Asks for step.OnDone() when the routes below have finished the operation.
  void Then(Step& step, uint32_t note = 0) {
    Check(depth_ < frames_.size());
    frames_[depth_++] = {&step, note};
  }
  // The number of steps that wait for it.
  size_t depth() const { return depth_; }

  // Hands it to the nearest waiting step, after which it must not be touched.
  void Finish() {
    const Frame frame = frames_[--depth_];
    frame.step->OnDone(*this, frame.note);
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

  // An operation goes cold while it waits for its server.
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
  bool is_clients() const { return ticket.routes != nullptr; }
  bool ok() const { return outcome.status == Status::kOk; }
  bool refused() const { return outcome.status == Status::kError && !failed(); }
  // Whether its outcome has a cas value that a swap can name.
  bool has_token() const { return ok() && outcome.cas != 0 && !attempt.without_cas; }

  Ticket ticket;
  Origin origin;
  Attempt attempt;
  Outcome outcome;
  Buffer data;  // of a store
  Buffer body;  // of the outcome

 private:
  friend class OperationPool;

  struct Frame {
    Step* step;
    uint32_t note;
  };

  // Takes a copy of the key and of the request's opaque token.
  void Assign(const Request& from, std::string_view key, uint64_t key_hash);

  uint32_t depth_ = 0;
  uint32_t text_bytes_ = 0;
  std::array<Frame, 8> frames_{};
  std::array<char, kMaxKeyBytes + kMaxOpaqueBytes> text_{};
};

// Every rider in the proxy is an operation.
inline Operation& AsOperation(Rider& rider) { return static_cast<Operation&>(rider); }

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
  // A sub-request on the key of `parent`.
  Pointer Spawn(const Operation& parent, const Request& request);
  // A sub-request on a key of its own.
  Pointer Spawn(const Operation& parent, const Request& request, uint64_t key_hash);
  void Give(Operation* operation);

  size_t in_use() const { return in_use_; }

 private:
  std::vector<std::unique_ptr<Operation>> free_;
  size_t in_use_ = 0;
};

using OperationPtr = OperationPool::Pointer;

}  // namespace carpool
