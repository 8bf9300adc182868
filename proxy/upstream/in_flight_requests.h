// The requests in flight on one connection. Writes them, and matches the server's replies to them.
// An operation finishes only with a reply that is whole and can be its own.
#pragma once

#include <string>

#include "batching/coalescer.h"
#include "batching/sliding_window.h"
#include "protocol/reply_parser.h"
#include "proxy/core/reactor_context.h"
#include "proxy/runtime/line_feed.h"

namespace carpool {

class Upstream;

class InFlightRequests {
 public:
  InFlightRequests(ReactorContext& reactor, Upstream& upstream, SlidingWindow& window,
                   bool may_flood);

  // Writes the next request of `waiting`, of at most `max_keys` keys.
  void Send(Coalescer& waiting, int max_keys, Buffer& output);

  // Returns false if the bytes cannot be the replies that are due. Then only Abort() may follow.
  bool Receive(const Slice& slice);

  // Gives up what is in flight, moving it to `lost`, and starts afresh.
  void Abort(bool timed_out, RequestQueue& lost);

  // Whether no reply is due.
  bool idle() const { return keys_in_flight_ == 0; }
  int keys_in_flight() const { return keys_in_flight_; }
  // If Receive() has failed on an error of the server's, that error.
  const std::string& refusal() const { return refusal_; }
  // The oldest operation in flight, if any.
  const QueuedRequest* front() const { return in_flight_.front(); }
  // Of the request whose reply is due, if it is not idle.
  Instant oldest_sent_at() const;
  // Whether values keep coming that are far larger than expected, with many more to come. It stays
  // so until it is idle.
  bool flooded() const { return flood_.declared; }
  // Whether all that is in flight may be recalled.
  bool MayRecall();
  // Operations that finished since the last call, and the bytes of their requests' values.
  struct Load {
    size_t operations = 0;
    size_t bytes = 0;
  };
  Load TakeFinished() { return std::exchange(finished_, {}); }

 private:
  bool Parse(std::string_view& input, Block* block);
  bool OnReply(const Reply& reply);
  bool OnRetrievalReply(const Reply& reply);
  bool OnRetrievalRefused(const Reply& reply);
  void BeginValue(const Reply& reply);
  void WatchForFlood(size_t bytes, size_t expected_bytes);
  void FinishFront();
  void FinishMisses(int count);
  void EndRequest();

  ReactorContext& reactor_;
  Upstream& upstream_;
  SlidingWindow& window_;
  bool may_flood_;
  RequestQueue in_flight_;
  int keys_in_flight_ = 0;
  LineFeed feed_;
  ReplyParser parser_;
  Load finished_;
  std::string refusal_;

  // The request whose reply is being read. `keys` is 0 between replies.
  struct Current {
    int keys = 0;
    int unanswered = 0;
    bool retrieval = false;
    bool oversized = false;  // the value being read is dropped
    Instant sent_at;
  } current_;

  struct Flood {
    size_t surplus_bytes = 0;  // over what was expected; small values drain it
    size_t values = 0;         // since that was 0
    bool declared = false;
    const QueuedRequest* irrevocable = nullptr;  // in flight, and not to be recalled
  } flood_;
};

}  // namespace carpool
