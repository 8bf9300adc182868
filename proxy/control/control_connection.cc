#include "proxy/control/control_connection.h"

#include "protocol/tokens.h"

namespace carpool {

void ControlConnection::Begin(const Topology::Server& server, std::vector<Request> requests,
                              std::string value) {
  if (std::exchange(server_id_, server.id) != server.id) HangUp();
  requests_ = std::move(requests);
  value_to_store_ = std::move(value);
  answered_ = false;
  watchdog().set_timeout(server.timeout);
  if (connected_) return OnConnect();
  peer_ = {server.host, server.security.secrets};
  untried_.assign(server.addresses.begin(), server.addresses.end());
  Open(untried_.front());
}

void ControlConnection::HangUp() {
  Close();
  connected_ = false;
  requests_.clear();
  result_ = {};
}

void ControlConnection::OnConnect() {
  connected_ = true;
  for (const Request& request : requests_)
    Send(request, std::string_view(value_to_store_).substr(0, request.value_bytes));
  Expect([this](const Answer& answer) {
    answered_ = answer.last;
    if (answer.reply.kind == ReplyKind::kValue) result_.value = answer.value;
    OnReply(answer.index, answer.reply);
  });
}

// The result waits for the end of the slice, so that no stray line passes for the next batch's.
void ControlConnection::OnBytes(const Slice& slice) {
  if (!busy()) return HangUp();
  MemcachedClient::OnBytes(slice);
  if (busy() && (answered_ || !result_.error.empty())) End();
}

void ControlConnection::OnReply(size_t index, const Reply& reply) {
  constexpr size_t kMaxStats = 1000;
  const Request& request = requests_[index];
  const bool stats = request.command == Command::kStats;
  const bool gets = request.command == Command::kGet || request.command == Command::kGat;
  std::string_view words = reply.line;
  NextToken(words);
  if (stats && reply.kind == ReplyKind::kStat) {
    const std::string_view name = NextToken(words);
    if (result_.stats.size() < kMaxStats) result_.stats.emplace(name, words);
    return;
  }
  if (gets && reply.kind == ReplyKind::kValue) {
    result_.succeeded.emplace(index, reply.outcome);
    return;
  }
  watchdog().Feed();
  if (reply.kind == ReplyKind::kRefusal) {
    result_.refusals.emplace(index, reply.line.substr(0, 100));
  } else if (stats || gets ? reply.kind == ReplyKind::kEnd : Answers(reply, request)) {
    if (reply.outcome.status == Status::kOk)
      result_.succeeded.emplace_hint(result_.succeeded.end(), index, reply.outcome);
    if (reply.kind == ReplyKind::kVersion) result_.stats.emplace("version", words.substr(0, 100));
  } else if (result_.error.empty()) {
    result_.error.append("it answers ")
        .append(Name(request.command))
        .append(" with ")
        .append(reply.line.substr(0, 100));
  }
}

void ControlConnection::OnLost(const std::string& reason) {
  if (!busy()) return HangUp();
  if (!connected_ && untried_.size() > 1) {
    untried_.pop_front();
    return Open(untried_.front());
  }
  if (result_.error.empty()) result_.error = reason;
  End();
}

void ControlConnection::End() {
  result_.reached = connected_;
  const Result result = std::exchange(result_, {});
  if (!result.error.empty() || inside_line()) HangUp();
  requests_.clear();
  on_result_(result);
}

}  // namespace carpool
