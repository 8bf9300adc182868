#include "tests/simulation/sim_client.h"

#include "protocol/request_writer.h"

namespace carpool::simulation {

using history::Result;
using history::Verb;

SimClient::SimClient(Network& network, HistoryRecorder& recorder, int proxy, uint32_t id)
    : world_(network.world()),
      recorder_(recorder),
      proxy_(proxy),
      connection_(id * 1000),
      thread_(network, 0, "customer " + std::to_string(id)) {}

void SimClient::Act() {
  if (paused) return;
  for (uint64_t count = world_.Pick({1, 1, 2, 6}); count > 0 && open_.size() < 12; --count) {
    // The rest of each key's room is for flushes and surveys.
    std::vector<uint32_t> keys;
    for (uint64_t width = world_.Pick({1, 1, 1, 4, 4, 16}); width > 0; --width) {
      const uint32_t key = world_.Below(recorder_.keys());
      if (recorder_.HasRoom(key, 30)) keys.push_back(key);
    }
    if (keys.empty()) continue;
    if (looks_aside) {
      LookAside(keys.front());
    } else if (flushes && world_.OneIn(30)) {
      SendFlush();
    } else if (world_.OneIn(2)) {
      SendRead(keys);
    } else {
      SendAnyWrite(keys.front());
    }
  }
}

void SimClient::LookAside(uint32_t key) {
  if (known_[key].fetching) return;
  world_.OneIn(3) ? SendWrite(key, Command::kDelete, Verb::kDelete) : SendRead({key});
}

void SimClient::Survey() {
  for (uint32_t key = 0; key < recorder_.keys(); ++key) {
    if (recorder_.HasRoom(key, 1)) SendRead({key});
  }
}

void SimClient::HangUp() {
  stream_.reset();
  open_.clear();
  known_.clear();
  feed_.Clear();
  parser_ = {};
  ++connection_;
}

uint32_t SimClient::Record(uint32_t key, Verb verb) {
  history::Event event{.key = key,
                       .proxy = static_cast<uint32_t>(proxy_),
                       .connection = connection_,
                       .verb = verb,
                       .sent = world_.nanos()};
  Knowledge& known = known_[key];
  if ((verb == Verb::kSet || verb == Verb::kAdd) && known.may_have_missed) {
    // It is surely a fill only straight after a miss that is recent, and that no other read raced.
    const history::Event& last = recorder_[known.last_event];
    const bool sure = last.verb == Verb::kGet && last.result == Result::kAbsent &&
                      known.reads == 1 && event.sent - last.sent < 50'000'000'000;
    event.missed = sure ? last.done : 0;
  }
  if (verb == Verb::kCas) event.value = known.value;
  if (verb != Verb::kTouch) {
    known.may_have_missed = verb == Verb::kGet;
    known.reads = verb == Verb::kGet ? known.reads + 1 : 0;
  }
  return known.last_event = recorder_.Record(std::move(event));
}

void SimClient::SendRead(const std::vector<uint32_t>& keys) {
  std::vector<uint32_t> events;
  std::string names;
  for (const uint32_t key : keys) {
    events.push_back(Record(key, Verb::kGet));
    known_[key].fetching = looks_aside;
    names += (names.empty() ? "" : " ") + HistoryRecorder::KeyName(key);
  }
  Request request{.command = world_.Pick({Command::kGet, Command::kGet, Command::kGet,
                                          Command::kGets, Command::kGets, Command::kGat}),
                  .ttl = 0};
  if (keys.size() == 1 && world_.OneIn(4)) request = AsMeta(request);
  Send(request, std::move(events), names, "");
}

void SimClient::SendAnyWrite(uint32_t key) {
  using enum Command;
  auto [command, verb] = world_.Pick<std::pair<Command, Verb>>({{kSet, Verb::kSet},
                                                                {kSet, Verb::kSet},
                                                                {kSet, Verb::kSet},
                                                                {kAdd, Verb::kAdd},
                                                                {kReplace, Verb::kReplace},
                                                                {kCas, Verb::kCas},
                                                                {kAppend, Verb::kAppend},
                                                                {kAppend, Verb::kAppend},
                                                                {kTouch, Verb::kTouch},
                                                                {kDelete, Verb::kDelete}});
  if (HistoryRecorder::IsCounter(key) && (verb == Verb::kAppend || (counts && !world_.OneIn(3))))
    std::tie(command, verb) = std::pair(kIncr, Verb::kIncr);
  if ((verb == Verb::kIncr && !recorder_.MayIncrement(key)) ||
      (verb == Verb::kCas && known_[key].cas == 0)) {
    std::tie(command, verb) = std::pair(kSet, Verb::kSet);
  }
  SendWrite(key, command, verb);
}

void SimClient::SendWrite(uint32_t key, Command command, Verb verb) {
  const uint32_t number = Record(key, verb);
  Request request{.command = command, .flags = key, .cas = known_[key].cas};
  std::string data;
  if (IsStore(command)) data = recorder_.Payload(number);
  if (verb == Verb::kIncr) request.delta = std::stoull(recorder_.Payload(number));
  request.value_bytes = data.size();
  if (verb != Verb::kCas && verb != Verb::kIncr && world_.OneIn(4)) request = AsMeta(request);
  Send(request, {number}, HistoryRecorder::KeyName(key), data);
}

void SimClient::SendFlush() {
  std::vector<uint32_t> events;
  for (uint32_t key = 0; key < recorder_.keys(); ++key) {
    if (!recorder_.HasRoom(key, 20)) return;
  }
  for (uint32_t key = 0; key < recorder_.keys(); ++key) {
    const bool may_have_missed = known_[key].may_have_missed;
    events.push_back(Record(key, Verb::kDelete));
    known_[key].may_have_missed = may_have_missed;
  }
  Send({.command = Command::kFlushAll}, std::move(events), "", "");
}

void SimClient::Send(Request request, std::vector<uint32_t> events, const std::string& keys,
                     const std::string& data) {
  if (stream_ == nullptr)
    stream_ = thread_.Connect(Address::FromIp("10.0.0.1", proxy_).value_or(Address()), *this);
  open_.push_back({request, std::move(events)});
  request.key = keys;
  Line line;
  WriteRequest(request, line);
  stream_->output().Append(line.view());
  if (IsStore(request.command)) stream_->output().Append(data + "\r\n");
  stream_->Flush(Stream::Notice::kWhenConvenient);
}

void SimClient::OnEnd(int /*error*/) {
  if (!may_lose_connection)
    world_.Fail("promise 3: a connection was closed for no fault of its own");
  HangUp();
}

void SimClient::OnReceive(const Slice& slice) {
  // After a reply that did not fit, the rest cannot be matched with requests.
  if (!world_.failure.empty()) return;
  feed_.Feed(slice, [this](std::string_view& input, Block*) {
    using Event = ReplyParser::Event;
    for (Event event = parser_.Next(input); event != Event::kNeedMore;
         event = parser_.Next(input)) {
      if (event == Event::kData || event == Event::kLastData) {
        value_.append(parser_.data());
        if (event == Event::kLastData) OnValue();
      } else if (event == Event::kMalformed || open_.empty() || !OnReply(parser_.reply())) {
        world_.Fail("promise 1: '" + std::string(parser_.reply().line) +
                    "' does not fit the request");
        return false;
      }
    }
    return true;
  });
}

bool SimClient::OnReply(const Reply& reply) {
  Open& open = open_.front();
  value_.clear();
  if (reply.kind == ReplyKind::kRefusal) {
    Conclude(Result::kError);
    return reply.line.starts_with("SERVER_ERROR");
  }
  if (IsRetrieval(open.request.command)) {
    if (reply.kind == ReplyKind::kEnd) Conclude(Result::kAbsent);
    if (reply.kind != ReplyKind::kValue) return reply.kind == ReplyKind::kEnd;
    for (; open.answered < open.events.size(); ++open.answered) {
      history::Event& event = recorder_[open.events[open.answered]];
      if (HistoryRecorder::KeyName(event.key) == reply.key) return reply.outcome.flags == event.key;
      Conclude(event, Result::kAbsent);
    }
    return false;
  }
  if (!Answers(reply, open.request)) return false;
  if (reply.has_data()) return true;
  history::Event& event = recorder_[open.events.front()];
  if (event.verb == Verb::kIncr && reply.outcome.status == Status::kOk)
    event.value = recorder_.Decode(event.key, reply.line);
  const Status status = reply.outcome.status;
  const bool needs_key = event.verb == Verb::kReplace || event.verb == Verb::kAppend;
  Result result = status == Status::kOk ? Result::kOk : Result::kRefused;
  if (status == Status::kMiss || (status == Status::kNotStored && needs_key))
    result = Result::kAbsent;
  Conclude(result);
  return true;
}

void SimClient::OnValue() {
  Open& open = open_.front();
  history::Event& event = recorder_[open.events[open.answered++]];
  Conclude(event, Result::kOk);
  event.value = recorder_.Decode(event.key, value_);
  if (const uint64_t cas = parser_.reply().outcome.cas; cas != 0) {
    known_[event.key].cas = cas;
    known_[event.key].value = event.value;
  }
  if (!IsRetrieval(open.request.command)) open_.pop_front();
}

void SimClient::Conclude(Result result) {
  const Open& open = open_.front();
  for (size_t i = open.answered; i < open.events.size(); ++i)
    Conclude(recorder_[open.events[i]], result);
  open_.pop_front();
}

void SimClient::Conclude(history::Event& event, Result result) {
  const Open& open = open_.front();
  if (shard_is_out && result == Result::kAbsent && open.events.size() > 1) result = Result::kError;
  // A gat that fails is a write that may have been made.
  if (result == Result::kError && event.verb == Verb::kGet && !KeepsValue(open.request))
    event.verb = Verb::kTouch;
  event.result = result;
  event.done = world_.nanos();
  if (!looks_aside || event.verb != Verb::kGet) return;
  known_[event.key].fetching = result == Result::kAbsent;
  if (result != Result::kAbsent) return;
  world_.After(world_.UpTo(world_.Pick<Duration>({milliseconds(3), longest_fetch})),
               [this, key = event.key] {
                 known_[key].fetching = false;
                 SendWrite(key, Command::kSet, Verb::kSet);
               });
}

}  // namespace carpool::simulation
