#include "tools/load/connection.h"

#include <system_error>
#include <utility>

#include "protocol/request_writer.h"

namespace carpool {
namespace {

std::string_view View(const Dataset::Key& key) { return {key.data(), key.size()}; }

}  // namespace

LoadConnection::LoadConnection(Loop& loop, const Address& target, const Dataset& data,
                               Results& results, std::function<void(LoadConnection&)> on_change)
    : loop_(loop),
      target_(target),
      data_(data),
      results_(results),
      on_change_(std::move(on_change)),
      stream_(loop.engine().Connect(target, *this)) {}

void LoadConnection::Get(std::span<const uint32_t> keys, Instant due) {
  Buffer& output = stream_->output();
  output.Append("get");
  for (const uint32_t key : keys) {
    output.Append(" ");
    output.Append(View(Dataset::KeyName(key)));
    keys_.push_back(key);
  }
  output.Append("\r\n");
  requests_.push_back({due, keys.size(), keys.size(), Kind::kGet});
  stream_->Flush(Stream::Notice::kWhenConvenient);
}

void LoadConnection::MetaGet(std::span<const uint32_t> keys, Instant due) {
  Buffer& output = stream_->output();
  for (const uint32_t key : keys) {
    output.Append("mg ");
    output.Append(View(Dataset::KeyName(key)));
    output.Append(" v f\r\n");
    keys_.push_back(key);
  }
  requests_.push_back({due, keys.size(), keys.size(), Kind::kMetaGet});
  stream_->Flush(Stream::Notice::kWhenConvenient);
}

void LoadConnection::Fetch(std::unique_ptr<Page> page, Instant due) {
  const std::vector<uint32_t> keys = page->NextRound();
  if (keys.empty()) return Complete(due);
  Get(keys, due);
  requests_.back().page = std::move(page);
}

void LoadConnection::Set(uint32_t key, Instant due) {
  const Dataset::Key name = Dataset::KeyName(key);
  const std::string_view value = data_.Value(key);
  Line line;
  WriteRequest({.command = Command::kSet,
                .value_bytes = static_cast<uint32_t>(value.size()),
                .key = View(name)},
               line);
  for (const std::string_view part : {line.view(), value, std::string_view("\r\n")}) {
    stream_->output().Append(part);
  }
  requests_.push_back({due, 1, 0, Kind::kSet});
  stream_->Flush(Stream::Notice::kWhenConvenient);
}

void LoadConnection::Reconnect() {
  stream_->StopSending();
  stream_ = loop_.engine().Connect(target_, *this);
  finished_requests_ = 0;
}

void LoadConnection::Lose(const std::string& reason) {
  results_.Note(results_.errors, reason);
  stream_.reset();
  requests_.clear();
  on_change_(*this);
}

void LoadConnection::OnConnect() {
  if (!std::exchange(connected_, true)) on_change_(*this);
}

void LoadConnection::OnEnd(int error) {
  Lose(error == 0 ? "the connection was closed" : std::generic_category().message(error));
}

void LoadConnection::OnReceive(const Slice& slice) {
  feed_.Feed(slice, [this](std::string_view& input, Block*) { return Parse(input); });
}

bool LoadConnection::Parse(std::string_view& input) {
  using Event = ReplyParser::Event;
  while (true) {
    const Event event = parser_.Next(input);
    if (event == Event::kNeedMore) return true;
    if (event == Event::kData || event == Event::kLastData) {
      OnData(parser_.data(), event == Event::kLastData);
    } else if (event == Event::kMalformed || requests_.empty() || !OnReply(parser_.reply())) {
      results_.Note(results_.wrong_values, "a reply does not fit its request");
      Lose("");
      return false;
    }
  }
}

bool LoadConnection::OnReply(const Reply& reply) {
  const Open& request = requests_.front();
  if (request.kind == Kind::kMetaGet) return OnMetaReply(reply);
  if (reply.kind == ReplyKind::kValue) return OnValue(reply);
  if (reply.outcome.status == Status::kError) {
    results_.Note(results_.errors, reply.line);
  } else if (reply.kind == (request.kind == Kind::kSet ? ReplyKind::kStored : ReplyKind::kEnd)) {
    results_.misses += request.unanswered;
  } else {
    return false;
  }
  FinishRequest();
  return true;
}

bool LoadConnection::OnMetaReply(const Reply& reply) {
  const uint32_t key = PopKey();
  if (reply.kind == ReplyKind::kMetaValue) {
    Expect(key, reply);
    return true;
  }
  if (reply.outcome.status == Status::kError) {
    results_.Note(results_.errors, reply.line);
  } else if (reply.kind == ReplyKind::kMetaMiss) {
    ++results_.misses;
  } else {
    return false;
  }
  if (requests_.front().unanswered == 0) FinishRequest();
  return true;
}

bool LoadConnection::OnValue(const Reply& reply) {
  for (; requests_.front().unanswered > 0; ++results_.misses) {
    const uint32_t key = PopKey();
    if (View(Dataset::KeyName(key)) != reply.key) continue;
    Expect(key, reply);
    // The bytes that follow are checked against these.
    if (Page* page = requests_.front().page.get()) page->Supply(reply.key, expected_);
    return true;
  }
  return false;
}

void LoadConnection::Expect(uint32_t key, const Reply& reply) {
  expected_ = data_.Value(key);
  matches_ = reply.value_bytes == expected_.size() && reply.outcome.flags == 0;
}

void LoadConnection::OnData(std::string_view data, bool last) {
  matches_ = matches_ && expected_.starts_with(data);
  if (matches_) expected_.remove_prefix(data.size());
  if (!last) return;
  if (!matches_)
    results_.Note(results_.wrong_values, "a value is not the one that this workload stores");
  if (requests_.front().kind == Kind::kMetaGet && requests_.front().unanswered == 0)
    FinishRequest();
}

uint32_t LoadConnection::PopKey() {
  const uint32_t key = keys_.front();
  keys_.pop_front();
  --requests_.front().unanswered;
  return key;
}

void LoadConnection::FinishRequest() {
  while (requests_.front().unanswered > 0) PopKey();
  Open request = std::move(requests_.front());
  requests_.pop_front();
  results_.keys += request.keys;
  if (request.page != nullptr) return Fetch(std::move(request.page), request.due);
  Complete(request.due);
}

void LoadConnection::Complete(Instant due) {
  ++results_.requests;
  ++finished_requests_;
  results_.latency.Record(loop_.now() - due);
  on_change_(*this);
}

}  // namespace carpool
