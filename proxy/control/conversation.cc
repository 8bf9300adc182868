#include "proxy/control/conversation.h"

#include <cerrno>
#include <utility>

#include "protocol/request_writer.h"
#include "protocol/tokens.h"

namespace carpool {
namespace {

constexpr size_t kMaxStats = 1000;

}  // namespace

Conversation::Conversation(Loop& loop, std::function<void(const Result&)> on_result)
    : loop_(loop), on_result_(std::move(on_result)), timer_(loop, [this] { OnEnd(ETIMEDOUT); }) {}

void Conversation::Begin(const std::vector<Address>& addresses, Duration timeout,
                         std::vector<Request> requests) {
  requests_ = std::move(requests);
  timeout_ = timeout;
  if (connected_) return SendRequests();
  untried_.assign(addresses.rbegin(), addresses.rend());
  Dial();
}

void Conversation::HangUp() {
  stream_.reset();
  connected_ = false;
  timer_.Cancel();
  feed_.Clear();
  parser_ = {};
  requests_.clear();
  answered_ = 0;
  result_ = {};
}

void Conversation::Dial() {
  stream_ = dialer_.Dial(loop_.engine(), untried_.back(), peer_);
  untried_.pop_back();
  timer_.ArmAfter(timeout_);
}

void Conversation::OnConnect() {
  connected_ = true;
  SendRequests();
}

void Conversation::SendRequests() {
  for (const Request& request : requests_) {
    Line line;
    WriteRequest(request, line);
    stream_->output().Append(line.view());
  }
  stream_->Flush(Stream::Notice::kWhenConvenient);
  timer_.ArmAfter(timeout_);
}

void Conversation::OnReceive(const Slice& slice) {
  if (!busy()) return HangUp();
  const size_t answered_before = answered_;
  feed_.Feed(slice, [this](std::string_view& input, Block*) { return Parse(input); });
  if (!result_.error.empty() || answered_ == requests_.size()) return End();
  // Only a whole reply counts as progress, so that no server can keep a batch open for ever.
  if (answered_ > answered_before) timer_.ArmAfter(timeout_);
}

bool Conversation::Parse(std::string_view& input) {
  while (result_.error.empty()) {
    const ReplyParser::Event event = parser_.Next(input);
    if (event == ReplyParser::Event::kNeedMore) return true;
    if (event == ReplyParser::Event::kReply && answered_ < requests_.size()) {
      OnReply(parser_.reply());
    } else if (event == ReplyParser::Event::kReply || event == ReplyParser::Event::kMalformed) {
      result_.error = "its reply is malformed";
    }
  }
  return false;
}

void Conversation::OnReply(const Reply& reply) {
  const Request& request = requests_[answered_];
  const bool stats = request.command == Command::kStats;
  const bool gets = request.command == Command::kGet;
  std::string_view words = reply.line;
  NextToken(words);
  if (stats && reply.kind == ReplyKind::kStat) {
    const std::string_view name = NextToken(words);
    if (result_.stats.size() < kMaxStats) result_.stats.emplace(name, words);
  } else if (reply.kind == ReplyKind::kRefusal) {
    result_.refusals.emplace(answered_++, reply.line.substr(0, 100));
  } else if (stats || gets ? reply.kind == ReplyKind::kEnd : Answers(reply, request)) {
    if (reply.kind == ReplyKind::kVersion) result_.stats.emplace("version", words.substr(0, 100));
    ++answered_;
  } else if (gets && reply.kind == ReplyKind::kValue) {
    return;
  } else {
    result_.error.append("it answers ")
        .append(Name(request.command))
        .append(" with ")
        .append(reply.line.substr(0, 100));
  }
}

void Conversation::OnEnd(int error) {
  if (!busy()) return HangUp();
  if (!connected_ && !untried_.empty()) return Dial();
  result_.error = dialer_.Explain(error);
  End();
}

void Conversation::End() {
  result_.reached = connected_;
  const Result result = std::exchange(result_, {});
  if (!result.error.empty() || !feed_.empty()) HangUp();
  timer_.Cancel();
  requests_.clear();
  answered_ = 0;
  on_result_(result);
}

}  // namespace carpool
