// A pipelined connection to a memcached. Requests are sent in groups, each with one callback.
#pragma once

#include <deque>
#include <functional>
#include <string>
#include <string_view>

#include "protocol/reply_parser.h"
#include "proxy/runtime/line_feed.h"
#include "proxy/runtime/socket.h"

namespace carpool {

using OnReason = std::function<void(const std::string& reason)>;

class MemcachedClient : public Socket {
 public:
  // Its views last for the call. Each line of `stats` and value of `get` is an answer, with the
  // index of the request.
  struct Answer {
    size_t index;
    bool last;
    const Reply& reply;
    std::string_view value;
  };
  using OnAnswer = std::function<void(const Answer&)>;

  // SERVER_ERROR is an answer. Any other error is a failure, and no answer follows a failure.
  MemcachedClient(Loop& loop, Duration timeout, OnReason on_failure)
      : Socket(loop, timeout), on_failure_(std::move(on_failure)) {}

  virtual ~MemcachedClient() = default;

  void Open(const Address& address) { Dial(address); }

  void Send(const Request& request, std::string_view value = {});
  // Makes a group of the requests since the last call. If there were none, it does nothing.
  void Expect(OnAnswer on_answer);

 protected:
  void OnBytes(const Slice& slice) override;
  virtual bool IsAnswer(std::string_view error) const { return error.starts_with("SERVER_ERROR"); }
  bool inside_line() const { return !feed_.empty(); }

 private:
  struct Group {
    size_t size;
    OnAnswer on_answer;
  };

  void Forget() override;
  void OnFailure(const std::string& reason) override { on_failure_(reason); }

  bool Parse(std::string_view& input);
  void Deliver(const Reply& reply, std::string_view value);

  OnReason on_failure_;
  LineFeed feed_;
  ReplyParser parser_;
  std::string value_;  // of a reply that arrives in pieces
  std::deque<Group> groups_;
  size_t ungrouped_ = 0;
  size_t answered_ = 0;  // of the first group
  uint64_t closings_ = 0;
};

}  // namespace carpool
