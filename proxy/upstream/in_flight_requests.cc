#include "proxy/upstream/in_flight_requests.h"

#include "protocol/request_writer.h"
#include "proxy/upstream/upstream.h"

namespace carpool {
namespace {

// It takes several values to make a flood, since one says little about the next.
constexpr size_t kLeastValuesInFlood = 4;

}  // namespace

InFlightRequests::InFlightRequests(ReactorContext& reactor, Upstream& upstream,
                                   SlidingWindow& window, bool may_flood)
    : reactor_(reactor), upstream_(upstream), window_(window), may_flood_(may_flood) {}

Instant InFlightRequests::oldest_sent_at() const {
  return current_.keys != 0 ? current_.sent_at : AsOperation(*in_flight_.front()).attempt.sent_at;
}

bool InFlightRequests::MayRecall() {
  if (flood_.irrevocable != nullptr) return false;
  for (QueuedRequest* queued = in_flight_.front(); queued != nullptr; queued = queued->next) {
    for (QueuedRequest* twin = queued; twin != nullptr; twin = twin->twin) {
      if (!AsOperation(*twin).context.may_recall || !IsRead(twin->request))
        flood_.irrevocable = queued;
    }
  }
  return flood_.irrevocable == nullptr;
}

void InFlightRequests::Send(Coalescer& waiting, int max_keys, Buffer& output) {
  const Coalescer::Batch batch = waiting.Take(max_keys, in_flight_);
  Operation& first = AsOperation(*batch.first);
  first.attempt.batch_keys = batch.keys;
  first.attempt.sent_at = reactor_.loop.now();
  first.attempt.sent = true;
  reactor_.awaited_connections += static_cast<int>(keys_in_flight_ == 0);
  keys_in_flight_ += batch.keys;
  reactor_.keys_in_flight += batch.keys;
  window_.OnSent(batch.keys, reactor_.loop.now());

  if (batch.merged) {
    output.Append(batch.with_cas ? "gets" : "get");
    for (const QueuedRequest* queued = batch.first; queued != nullptr; queued = queued->next) {
      output.Append(" ");
      output.Append(queued->request.key);
    }
    output.Append("\r\n");
    reactor_.counters.Add(Counter::kBatches);
    reactor_.counters.Add(Counter::kBatchedKeys, batch.keys);
    return;
  }
  Line line;
  WriteRequest(first.request, line);
  output.Append(line.view());
  if (IsStore(first.request.command)) {
    Check(first.data.size() == first.request.value_bytes);
    window_.OnValue(first.data.size());
    output.Append(first.data);
    output.Append("\r\n");
  }
}

bool InFlightRequests::Receive(const Slice& slice) {
  bool valid = true;
  feed_.Feed(slice, [&](std::string_view& input, Block* block) {
    valid = Parse(input, block);
    return valid;
  });
  // Half a line that nobody asked for would become the start of the next reply.
  return valid && (feed_.empty() || !idle());
}

bool InFlightRequests::Parse(std::string_view& input, Block* block) {
  using Event = ReplyParser::Event;
  while (true) {
    const Event event = parser_.Next(input);
    if (event == Event::kNeedMore) return true;
    if (event == Event::kMalformed) return false;
    if (event == Event::kReply) {
      if (!OnReply(parser_.reply())) return false;
      continue;
    }
    if (!current_.oversized) AsOperation(*in_flight_.front()).AppendBody({parser_.data(), block});
    if (event == Event::kLastData) {
      FinishFront();
      if (!current_.retrieval) EndRequest();
    }
  }
}

bool InFlightRequests::OnReply(const Reply& reply) {
  if (current_.keys == 0) {
    if (in_flight_.empty()) return false;
    const Operation& first = AsOperation(*in_flight_.front());
    current_ = {.keys = first.attempt.batch_keys,
                .unanswered = first.attempt.batch_keys,
                .retrieval = IsRetrieval(first.request.command),
                .sent_at = first.attempt.sent_at};
  }
  if (reply.outcome.status == Status::kError) {
    if (!current_.retrieval) upstream_.NoteError();
    // With this one, memcached discards the replies that it had queued, whatever they were for.
    if (current_.retrieval ||
        (!upstream_.traits().is_proxy && reply.line.ends_with("writing get response")))
      return OnRetrievalRefused(reply);
  }
  if (current_.retrieval) return OnRetrievalReply(reply);

  Operation& operation = AsOperation(*in_flight_.front());
  if (!Answers(reply, operation.request)) return false;
  if (reply.has_data()) {
    BeginValue(reply);
    return true;
  }
  operation.outcome = reply.outcome;
  if (reply.outcome.has_body) operation.body.Append(reply.line);
  FinishFront();
  EndRequest();
  return true;
}

// After an error for a batch, proxies differ in whether they go on with it, skip it or hang up.
bool InFlightRequests::OnRetrievalRefused(const Reply& reply) {
  if (!upstream_.traits().is_proxy || reply.kind != ReplyKind::kRefusal || current_.keys > 1 ||
      current_.unanswered == 0) {
    refusal_ = reply.line.substr(0, 100);
    return false;
  }
  upstream_.StopMerging();
  upstream_.NoteError();
  Operation& operation = AsOperation(*in_flight_.front());
  operation.outcome = reply.outcome;
  operation.body.Append(reply.line);
  FinishFront();
  EndRequest();
  return true;
}

bool InFlightRequests::OnRetrievalReply(const Reply& reply) {
  if (reply.kind == ReplyKind::kEnd) {
    FinishMisses(current_.unanswered);
    EndRequest();
    return true;
  }
  if (reply.kind != ReplyKind::kValue) return false;
  // Values come in the order asked, so the keys before this one missed.
  const QueuedRequest* queued = in_flight_.front();
  for (int passed = 0; passed < current_.unanswered; ++passed, queued = queued->next) {
    if (queued->request.key != reply.key) continue;
    FinishMisses(passed);
    BeginValue(reply);
    return true;
  }
  return false;
}

void InFlightRequests::BeginValue(const Reply& reply) {
  window_.OnValue(reply.value_bytes);
  Operation& operation = AsOperation(*in_flight_.front());
  operation.outcome = reply.outcome;
  current_.oversized = reply.value_bytes > reactor_.config->max_value_bytes;
  if (may_flood_) WatchForFlood(reply.value_bytes, operation.context.expected_bytes);
}

void InFlightRequests::WatchForFlood(size_t bytes, size_t expected_bytes) {
  const FlowLimits& limits = reactor_.config->flow;
  const size_t allowed = expected_bytes + limits.flood_allowance_bytes;
  const size_t total =
      flood_.surplus_bytes + std::min(bytes, allowed + limits.flood_bytes / kLeastValuesInFlood);
  flood_.surplus_bytes = total - std::min(total, allowed);
  flood_.values = flood_.surplus_bytes == 0 ? 0 : flood_.values + 1;
  if (flood_.values == 0 || flood_.surplus_bytes < limits.flood_bytes) return;
  const size_t keys_to_come = keys_in_flight_ - (current_.keys - current_.unanswered);
  flood_.declared |= flood_.surplus_bytes / flood_.values * keys_to_come >=
                     limits.floods_to_come * limits.flood_bytes;
}

void InFlightRequests::FinishFront() {
  Operation* operation = &AsOperation(in_flight_.Pop());
  --current_.unanswered;
  if (flood_.irrevocable == operation) flood_.irrevocable = nullptr;
  if (!in_flight_.empty()) AsOperation(*in_flight_.front()).Prefetch();
  const bool oversized = std::exchange(current_.oversized, false);
  // Finishing may send an operation elsewhere, so its twin is served first.
  while (operation != nullptr) {
    Operation* twin = operation->twin == nullptr ? nullptr : &AsOperation(*operation->twin);
    if (twin != nullptr) {
      twin->outcome = operation->outcome;
      for (const Slice& slice : operation->body.slices()) twin->AppendBody(slice);
    }
    ++finished_.operations;
    finished_.bytes += operation->data.size();
    if (oversized) {
      upstream_.Fail(*operation, Failure::kTooLarge);
    } else {
      operation->Finish();
    }
    operation = twin;
  }
}

void InFlightRequests::FinishMisses(int count) {
  for (; count > 0; --count) {
    AsOperation(*in_flight_.front()).outcome = {.status = Status::kMiss};
    FinishFront();
  }
}

void InFlightRequests::EndRequest() {
  window_.OnReply(current_.keys, current_.sent_at, reactor_.loop.now());
  upstream_.NoteLatency(reactor_.loop.now() - current_.sent_at, window_);
  keys_in_flight_ -= current_.keys;
  reactor_.awaited_connections -= static_cast<int>(keys_in_flight_ == 0);
  reactor_.keys_in_flight -= current_.keys;
  current_ = {};
  if (idle()) flood_ = {};
}

void InFlightRequests::Abort(bool timed_out, RequestQueue& lost) {
  const Instant now = reactor_.loop.now();
  if (timed_out) {
    window_.OnLoss(keys_in_flight_, now, now);
  } else {
    window_.OnAbort(keys_in_flight_);
  }
  reactor_.awaited_connections -= static_cast<int>(keys_in_flight_ > 0);
  reactor_.keys_in_flight -= std::exchange(keys_in_flight_, 0);
  while (!in_flight_.empty()) lost.Push(in_flight_.Pop());
  feed_.Clear();
  parser_ = {};
  refusal_.clear();
  flood_ = {};
  current_ = {};
}

}  // namespace carpool
