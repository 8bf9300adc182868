// The targets for what servers send: `replies` on a stream, and `datagrams`.
#include <tuple>

#include "protocol/datagram.h"
#include "protocol/reply_parser.h"
#include "protocol/reply_writer.h"
#include "protocol/request_parser.h"
#include "protocol/tokens.h"
#include "proxy/runtime/check.h"
#include "tests/fuzz/target.h"

namespace carpool::fuzz {
namespace {

using std::string_literals::operator""s;

auto Figures(const Reply& reply) {
  const Outcome& it = reply.outcome;
  return std::tuple(reply.kind, reply.value_bytes, it.status, it.flags, it.cas, it.ttl, it.size,
                    it.idle_seconds, it.hit_before, it.meta.Has('W'), it.meta.Has('X'),
                    it.meta.Has('Z'));
}

// What a client is told parses to what the server said.
void CheckPassedOn(const Reply& reply, const Request& request) {
  Line line;
  const bool with_body = WriteReply(request, reply.outcome, reply.value_bytes, line);
  if (line.view().empty()) return Check(with_body && !reply.has_data());  // the line goes as it is
  Check(with_body == reply.has_data());
  ReplyParser parser;
  std::string_view input = line.view();
  Check(parser.Next(input) == ReplyParser::Event::kReply && input.empty());
  Check(Figures(parser.reply()) == Figures(reply));
}

void CheckReply(const Reply& reply) {
  if (reply.kind == ReplyKind::kValue && reply.key.size() <= kMaxKeyBytes) {
    CheckPassedOn(reply, {.command = Command::kGets, .key = reply.key});
  }
  for (size_t i = 0; i < kCommandNames.size(); ++i) {
    const Request request{
        .command = static_cast<Command>(i), .key = "key", .meta = MetaFlags("cfhlstv")};
    if (IsRetrieval(request.command) || !Answers(reply, request)) continue;
    if (reply.outcome.meta.Has('k')) Check(reply.key == "key" || reply.key == "a2V5");
    CheckPassedOn(reply, request);
  }
}

// The bytes of the whole replies, put together again from their events.
std::string ReplyStory(const Pieces& pieces) {
  using enum ReplyParser::Event;
  ReplyParser parser;
  std::string story;
  std::string value;
  bool malformed = false;
  Offer(pieces, [&](std::string_view& input) {
    for (auto event = parser.Next(input); event != kNeedMore; event = parser.Next(input)) {
      malformed = event == kMalformed;
      if (malformed) return false;
      if (event == kReply) {
        if (pieces.size() == 1) CheckReply(parser.reply());
        story.append(parser.reply().line).append("\r\n");
        continue;
      }
      value += parser.data();
      if (event == kData) continue;
      Check(value.size() == parser.reply().value_bytes);
      story.append(value).append("\r\n");
      value.clear();
    }
    Check(input.size() < ReplyParser::kMaxLineBytes);
    return true;
  });
  return story + (malformed ? '!' : '.');
}

void FuzzReplies(std::string_view input) {
  const std::string story = ReplyStory({input});
  Check(story == ReplyStory(Cut(input)));
  Check(input.starts_with(std::string_view(story).substr(0, story.size() - 1)));
}

// The whole answers in a datagram, as they were spelt there.
std::string WholeAnswers(std::string_view bytes) {
  const std::vector<char> datagram(bytes.begin(), bytes.end());
  std::string answers;
  bool ended = false;
  ReadDatagram({datagram.data(), datagram.size()},
               [&](const Reply& reply, const std::string_view* value) {
                 Check(!ended && (reply.has_data() || reply.kind == ReplyKind::kMetaMiss));
                 ended = value == nullptr;
                 if (ended) return;
                 Check(value->size() == reply.value_bytes);
                 answers.append(reply.line).append("\r\n");
                 if (reply.has_data()) answers.append(*value).append("\r\n");
               });
  return answers;
}

// Whatever a value holds, and wherever memcached splits it, it draws one answer: its own.
void CheckValueInDatagrams(std::string_view value) {
  const std::string message =
      "VA " + std::to_string(value.size()) + " f0 kkey O7\r\n" + std::string(value) + "\r\n";
  const size_t room = 32 + Cut(message)[0].size();
  int answers = 0;
  for (size_t place = 0; place * room < message.size(); ++place) {
    const std::string header = {0, 0, static_cast<char>(place >> 8), static_cast<char>(place), 0, 1,
                                0, 0};
    ReadDatagram(header + message.substr(place * room, room), [&](const Reply& reply,
                                                                  const std::string_view* found) {
      ++answers;
      Check(reply.key == "key" && reply.opaque == "7");
      Check(message.size() > room ? found == nullptr : found != nullptr && *found == value);
    });
  }
  Check(answers == 1);
}

// The keys of a client's get are all asked for by name, as far as there is room.
void CheckKeysInDatagram(std::string_view line) {
  const std::string get = "get " + std::string(line) + "\r\n";
  RequestParser client(0);
  std::string_view input = get;
  if (client.Next(input) != RequestParser::Event::kRequest) return;
  GetDatagram datagram;
  std::vector<std::string_view> added;
  for (std::string_view keys = client.request().key; !keys.empty();) {
    const std::string_view key = NextToken(keys);
    if (datagram.Add(key, key.size() % 2 == 0, UINT64_MAX - added.size())) added.push_back(key);
  }
  Check(!added.empty() && datagram.bytes().size() <= 1400);
  RequestParser server(0);
  input = datagram.bytes().substr(GetDatagram::kHeaderBytes);
  for (size_t i = 0; i < added.size(); ++i) {
    Check(server.Next(input) == RequestParser::Event::kRequest);
    const Request& request = server.request();
    Check(request.key == added[i] && request.opaque == std::to_string(UINT64_MAX - i));
    Check(request.meta.Has('c') == (added[i].size() % 2 == 0));
  }
  Check(input.empty());
}

void FuzzDatagrams(std::string_view input) {
  if (input.empty()) return;
  const std::string answers = WholeAnswers(input);
  Check(answers.empty() || input.substr(GetDatagram::kHeaderBytes).starts_with(answers));
  // A datagram that was cut short never yields another value.
  Check(answers.starts_with(WholeAnswers(input.substr(0, input.size() - Cut(input)[0].size()))));
  CheckValueInDatagrams(input);
  CheckKeysInDatagram(input);
}

const bool kRepliesTarget = Register(
    "replies", {FuzzReplies,
                {"VALUE a 1 5 9\r\nEND\r\n\r\nVALUE b 0 0\r\n\r\nEND\r\n12\r\n",
                 "STORED\r\nNOT_STORED\r\nEXISTS\r\nNOT_FOUND\r\nDELETED\r\nTOUCHED\r\nOK\r\n",
                 "VA 2 c3 f4 h1 l5 s2 t-1 kkey W X Z\r\nhi\r\nHD ka2V5 b Oab\r\n",
                 "EN\r\nNF\r\nNS c0\r\nEX\r\nMN\r\nME key exp=-1\r\nSTAT pid 1\r\nVERSION 1.6\r\n",
                 "CLIENT_ERROR bad\r\nSERVER_ERROR out of memory\r\nERROR\r\n",
                 "VERSION " + std::string(2037, '1') + "\r\n"}});

const bool kDatagramsTarget =
    Register("datagrams",
             {FuzzDatagrams,
              {"\0\0\0\0\0\1\0\0VA 2 f1 c2 ka O1\r\nhi\r\nEN kb O2\r\nVA 9 kc O3\r\nhalf"s,
               "\0\0\0\1\0\2\0\0EN ka O1\r\n"s, "\0\0\0\0\0\1\0\0VALUE a 0 0\r\n\r\nEND\r\n"s,
               "a bb " + std::string(250, 'k'),
               "a b c d e f g h i j k l m n o p q r s t u v w x y z 0 1 2 3 4 5 6 7 8 9 A B C D"}});

}  // namespace
}  // namespace carpool::fuzz
