// One connection of a load. It sends pipelined requests and checks every byte of every reply.
#pragma once

#include <cstdint>
#include <deque>
#include <functional>
#include <span>
#include <string>

#include "protocol/reply_parser.h"
#include "proxy/runtime/line_feed.h"
#include "proxy/runtime/loop.h"
#include "tools/load/page.h"
#include "tools/load/results.h"
#include "tools/load/workload.h"

namespace carpool {

class LoadConnection final : Stream::Handler {
 public:
  // Calls `on_change` when it has connected, finished a request or been lost.
  LoadConnection(Loop& loop, const Address& target, const Dataset& data, Results& results,
                 std::function<void(LoadConnection&)> on_change);

  // Latency counts from `due`.
  void Get(std::span<const uint32_t> keys, Instant due);
  void MetaGet(std::span<const uint32_t> keys, Instant due);
  void Fetch(std::unique_ptr<Page> page, Instant due);
  void Set(uint32_t key, Instant due);
  // Closes it as a client that has finished would, and connects again. Requests may follow at once.
  void Reconnect();
  // Closes it, and counts an error.
  void Lose(const std::string& reason);

  bool connected() const { return connected_; }
  bool lost() const { return stream_ == nullptr; }
  size_t open_requests() const { return requests_.size(); }
  // Since it last connected.
  int finished_requests() const { return finished_requests_; }

 private:
  enum class Kind : uint8_t { kGet, kMetaGet, kSet };
  struct Open {
    Instant due;
    size_t keys;
    size_t unanswered;  // of a get
    Kind kind;
    std::unique_ptr<Page> page;  // whose round this is
  };

  void OnConnect() override;
  void OnReceive(const Slice& slice) override;
  void OnEnd(int error) override;

  bool Parse(std::string_view& input);
  bool OnReply(const Reply& reply);
  bool OnMetaReply(const Reply& reply);
  bool OnValue(const Reply& reply);
  void Expect(uint32_t key, const Reply& reply);
  void OnData(std::string_view data, bool last);
  uint32_t PopKey();
  void FinishRequest();
  void Complete(Instant due);

  Loop& loop_;
  Address target_;
  const Dataset& data_;
  Results& results_;
  std::function<void(LoadConnection&)> on_change_;
  StreamPtr stream_;
  bool connected_ = false;
  int finished_requests_ = 0;
  LineFeed feed_;
  ReplyParser parser_;
  std::deque<Open> requests_;
  std::deque<uint32_t> keys_;  // of the open gets
  std::string_view expected_;  // the rest of the value that is arriving
  bool matches_ = true;
};

}  // namespace carpool
