#include "proxy/runtime/memcached_client.h"

#include <utility>

#include "protocol/request_writer.h"

namespace carpool {

void MemcachedClient::Send(const Request& request, std::string_view value) {
  Line line;
  WriteRequest(request, line);
  Write(line.view());
  if (IsStore(request.command)) {
    Write(value);
    Write("\r\n");
  }
  ++ungrouped_;
}

void MemcachedClient::Expect(OnAnswer on_answer) {
  const size_t size = std::exchange(ungrouped_, 0);
  if (size == 0 || !open()) return;
  if (groups_.empty()) watchdog().Feed();
  groups_.push_back({size, std::move(on_answer)});
}

void MemcachedClient::Forget() {
  feed_.Clear();
  parser_ = {};
  value_ = {};
  groups_.clear();
  ungrouped_ = answered_ = 0;
  ++closings_;
}

void MemcachedClient::OnBytes(const Slice& slice) {
  feed_.Feed(slice, [this](std::string_view& input, Block*) { return Parse(input); });
  if (groups_.empty()) watchdog().Stop();
}

bool MemcachedClient::Parse(std::string_view& input) {
  using enum ReplyParser::Event;
  for (const uint64_t closings = closings_; closings == closings_;) {
    switch (parser_.Next(input)) {
      case kNeedMore: return true;
      case kMalformed: Fail("it does not speak memcached's protocol"); break;
      case kReply:
        if (!parser_.reply().has_data()) Deliver(parser_.reply(), {});
        break;
      case kData: value_ += parser_.data(); break;
      case kLastData: {
        // Its line may have come in an earlier slice, which is gone.
        Reply reply = parser_.reply();
        reply.line = reply.key = {};
        if (value_.empty()) {
          Deliver(reply, parser_.data());
        } else {
          Deliver(reply, std::exchange(value_, {}).append(parser_.data()));
        }
      }
    }
  }
  return false;
}

void MemcachedClient::Deliver(const Reply& reply, std::string_view value) {
  if (groups_.empty()) return Fail("it answers what was not asked");
  if (reply.outcome.status == Status::kError && !IsAnswer(reply.line)) {
    return Fail("it answers " + std::string(reply.line.substr(0, 100)));
  }
  const size_t index = answered_;
  if (reply.kind != ReplyKind::kStat && reply.kind != ReplyKind::kValue) ++answered_;
  const bool last = answered_ == groups_.front().size;
  // Held here, since it may close the connection.
  OnAnswer on_answer = std::move(groups_.front().on_answer);
  if (last) {
    groups_.pop_front();
    answered_ = 0;
  }
  const uint64_t closings = closings_;
  on_answer({index, last, reply, value});
  if (!last && closings == closings_) groups_.front().on_answer = std::move(on_answer);
}

}  // namespace carpool
