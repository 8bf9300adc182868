#include "proxy/upstream/upstream_connection.h"

#include <algorithm>

#include "proxy/upstream/upstream.h"

namespace carpool {
namespace {

constexpr size_t kMaxOperations = 65536;
constexpr size_t kMaxValueBytes = size_t{64} << 20;
constexpr size_t kMaxValueBytesWhenShort = size_t{1} << 20;
constexpr Duration kLossCheckInterval = std::chrono::milliseconds(1);

bool HoldsWrite(const RequestQueue& queue) {
  const QueuedRequest* queued = queue.front();
  while (queued != nullptr && IsRead(queued->request)) queued = queued->next;
  return queued != nullptr;
}

// Twins too. `take` may send the operation elsewhere.
template <typename Take>
void TakeEach(RequestQueue& queue, Take take) {
  while (!queue.empty()) {
    for (QueuedRequest* queued = &queue.Pop(); queued != nullptr;) {
      take(AsOperation(*std::exchange(queued, queued->twin)));
    }
  }
}

}  // namespace

UpstreamConnection::UpstreamConnection(ReactorContext& reactor, Upstream& upstream,
                                       TrafficClass traffic)
    : reactor_(reactor),
      upstream_(upstream),
      traffic_(traffic),
      window_(upstream.window(traffic)),
      timer_(reactor.loop, [this] { CheckDeadlines(); }),
      requests_(reactor, upstream, window_, /*may_flood=*/traffic != TrafficClass::kInteractive) {}

void UpstreamConnection::Add(Operation& operation) {
  const size_t most_bytes = reactor_.short_of_memory ? kMaxValueBytesWhenShort : kMaxValueBytes;
  // What must line up behind a write is let in. The pipelines bound how much of that there is.
  if ((load_.operations >= kMaxOperations && !operation.context.follows_earlier) ||
      (load_.bytes >= most_bytes && !operation.data.empty())) {
    reactor_.counters.Add(Counter::kShedRequests);
    return upstream_.Fail(operation, Failure::kOverloaded);
  }
  ++load_.operations;
  load_.bytes += operation.data.size();
  operation.attempt.queued_at = reactor_.loop.now();
  if (waiting_.Add(operation)) reactor_.counters.Add(Counter::kCollapsedKeys);
}

void UpstreamConnection::Pump() {
  if (waiting_.empty()) return;
  if (!timer_.armed()) timer_.ArmAfter(upstream_.config().timeout);
  if (stream_ == nullptr) return Dial();
  if (!connected_ || requests_.flooded()) return;
  if (!expects_reply()) last_progress_ = reactor_.loop.now();
  while (!waiting_.empty()) {
    const int room =
        std::min({upstream_.Room(window_), window_.BatchKeys(), upstream_.MaxBatchKeys(),
                  upstream_.MaxKeysInFlight() - requests_.keys_in_flight()});
    if (room <= 0) break;
    if (waiting_.front()->request.command == Command::kMetaSet && !MaySendMetaSet()) break;
    requests_.Send(waiting_, room, stream_->output());
  }
  if (stream_ != nullptr) stream_->Flush(Stream::Notice::kWhenConvenient);
}

bool UpstreamConnection::MaySendMetaSet() {
  using enum VersionCheck::State;
  if (version_.state() == kPassed || !upstream_.traits().tells_version) return true;
  if (version_.state() == kUnasked && requests_.idle()) version_.Ask(stream_->output());
  if (version_.state() == kTooOld) {
    upstream_.NoteFailure(/*conclusive=*/true, "it is now older than memcached 1.6.10");
    upstream_.FailIfDown();
  }
  return false;
}

void UpstreamConnection::Dial() {
  version_ = {};
  stream_ = dialer_.Dial(reactor_.loop.engine(), upstream_.addresses()[address_], upstream_.peer());
  losses_ = 0;
  last_progress_ = reactor_.loop.now();
  timer_.ArmAfter(upstream_.config().timeout);
  reactor_.counters.Add(Counter::kUpstreamConnects);
}

void UpstreamConnection::OnConnect() {
  connected_ = true;
  failed_dials_ = 0;
  // Beside other requests it costs no round trip. A proxy may pass it on to a server that is dead.
  const ServerTraits& traits = upstream_.traits();
  if (traits.surveyed && traits.tells_version && !traits.is_proxy) version_.Ask(stream_->output());
  upstream_.Schedule();
}

void UpstreamConnection::OnDialFailed(const std::string& reason) {
  address_ = (address_ + 1) % upstream_.addresses().size();
  if (++failed_dials_ < upstream_.addresses().size()) return Dial();
  Break(Failure::kUnavailable, "cannot connect: " + reason);
}

void UpstreamConnection::OnReceive(const Slice& slice) {
  last_progress_ = reactor_.loop.now();
  CheckForLoss();
  Slice rest = slice;
  bool valid = true;
  if (version_.state() == VersionCheck::State::kAsked) {
    // An error of memcached's may have taken the answer's place. If nothing else is due, it is the
    // answer.
    const std::string other = version_.Read(rest.bytes);
    if (!other.empty() && !requests_.idle()) valid = requests_.Receive({other});
  }
  if (valid && !rest.bytes.empty()) valid = requests_.Receive(rest);
  const InFlightRequests::Load finished = requests_.TakeFinished();
  load_.operations -= finished.operations;
  load_.bytes -= finished.bytes;
  proven_ |= finished.operations > 0;
  if (!valid) return OnMisfit();
  if (requests_.flooded() && requests_.MayRecall()) Recall();
  upstream_.Schedule();
}

void UpstreamConnection::OnMisfit() {
  const std::string words = requests_.refusal();
  if (words.empty()) return Break(Failure::kBroken, "its reply does not fit the request");
  if (!words.starts_with("SERVER_ERROR") || requests_.keys_in_flight() == 1) {
    return Break(Failure::kBroken, "it answers " + words);
  }
  // The batch was of our making, so neither its clients nor the server are to blame.
  upstream_.traits().is_proxy ? upstream_.StopMerging()
                              : upstream_.Throttle(requests_.keys_in_flight(), words);
  upstream_.Schedule();
  requests_.MayRecall() ? Recall() : Reset(Failure::kBroken);
}

// Only the kernel knows whether a late reply was lost on its way, or stood in a queue.
void UpstreamConnection::CheckForLoss() {
  const Instant now = reactor_.loop.now();
  if (requests_.idle() || now < next_loss_check_ ||
      !window_.IsLate(now - requests_.oldest_sent_at()))
    return;
  next_loss_check_ = now + kLossCheckInterval;
  const uint32_t before = std::exchange(losses_, stream_->Losses());
  if (losses_ > before) window_.OnPacketLoss(now);
}

void UpstreamConnection::Recall() {
  RequestQueue recalled;
  requests_.Abort(/*timed_out=*/false, recalled);
  // A restart would end those other connections too.
  Disconnect(/*may_hide_restart=*/traffic_ == TrafficClass::kInteractive ||
             !upstream_.HasInteractiveConnection());
  TakeEach(recalled, [this](Operation& read) {
    --load_.operations;
    load_.bytes -= read.data.size();
    read.Fail(Failure::kRecalled);
  });
}

void UpstreamConnection::Disconnect(bool may_hide_restart) {
  if (connected_ && may_hide_restart) upstream_.NoteHangUp();
  stream_.reset();
  connected_ = proven_ = false;
  failed_dials_ = 0;
}

void UpstreamConnection::OnSent() { last_progress_ = reactor_.loop.now(); }

void UpstreamConnection::OnEnd(int error) {
  const std::string reason = dialer_.Explain(error);
  if (!connected_) return OnDialFailed(reason);
  // The server has let go of the connection, so nothing more can land from it.
  stream_.reset();
  // twemproxy hangs up after an error for a batch, and the reset may overtake the error.
  if (upstream_.traits().is_proxy && requests_.keys_in_flight() > 1) upstream_.StopMerging();
  if (!requests_.idle() || (!proven_ && busy())) return Break(Failure::kBroken, reason);
  Disconnect();
  upstream_.Schedule();
}

// The timer is armed once and left to run out, which keeps it off the path of a request.
void UpstreamConnection::CheckDeadlines() {
  if (!busy()) return;
  const Instant now = reactor_.loop.now();
  const bool expects_bytes = stream_ != nullptr && (!connected_ || expects_reply());
  const Instant silent_at = (expects_bytes ? last_progress_ : now) + upstream_.config().timeout;
  if (silent_at <= now) {
    return connected_ ? Break(Failure::kTimeout, "it is silent") : OnDialFailed("timed out");
  }
  Instant expires_at = Instant::max();
  for (const QueuedRequest* oldest : {requests_.front(), waiting_.front()}) {
    if (oldest != nullptr) expires_at = std::min(expires_at, ExpiresAt(*oldest));
  }
  if (expires_at <= now) return Break(Failure::kExpired, "it is too slow");
  timer_.ArmAt(std::min(silent_at, expires_at));
}

Instant UpstreamConnection::ExpiresAt(const QueuedRequest& queued) const {
  const UpstreamConfig& config = upstream_.config();
  return static_cast<const Operation&>(queued).attempt.queued_at +
         std::max(config.deadline, config.timeout);
}

void UpstreamConnection::Break(Failure failure, const std::string& reason) {
  reactor_.counters.Add(Counter::kUpstreamFailures);
  // A connection that once worked may merely have been forgotten by a firewall.
  const bool conclusive = !connected_ || (failure == Failure::kTimeout && !proven_);
  const bool refused = traffic_ != TrafficClass::kInteractive && !proven_ &&
                       (failure == Failure::kBroken || !connected_);
  if (!refused || !upstream_.ShareConnections()) upstream_.NoteFailure(conclusive, reason);
  Reset(failure);
  upstream_.FailIfDown();
}

void UpstreamConnection::Reset(Failure failure) {
  RequestQueue lost;
  requests_.Abort(failure == Failure::kTimeout, lost);
  const uint64_t doubt =
      stream_ != nullptr && HoldsWrite(lost) ? upstream_.Abandon(std::move(stream_)) : 0;
  while (!waiting_.empty()) waiting_.Take(Coalescer::kMaxBatchKeys, lost);
  Disconnect();
  load_ = {};
  upstream_.Schedule();  // other connections may have waited for the room

  // The connection is whole again, so a retry may come straight back to it.
  TakeEach(lost, [&](Operation& operation) {
    if (operation.attempt.sent) operation.attempt.doubt = doubt;
    const bool in_time = ExpiresAt(operation) > reactor_.loop.now();
    upstream_.Fail(operation,
                   failure == Failure::kExpired && in_time ? Failure::kTimeout : failure);
  });
}

}  // namespace carpool
